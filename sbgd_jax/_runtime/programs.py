"""Compiled programs, kept for the calls that follow."""

import atexit
import dataclasses
import functools
import sys
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, wait
from typing import Any, Generic, TypeVar

import jax
from chex import ArrayTree, PyTreeDef

from sbgd_jax._runtime.arrays import is_concrete
from sbgd_jax._runtime.devices import platform_of
from sbgd_jax._runtime.jax_internals import is_tracing

_T = TypeVar("_T")
# Each program holds machine code, so their number is bounded. An eager call takes up to six.
MOST_PROGRAMS = 96
_THREAD = "sbgd compiler"
_SILENT_SECONDS = 1  # A longer wait at the end of a script is explained.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Static(Generic[_T]):
    """A value that is part of the program. If it cannot be hashed, its identity counts."""

    value: _T

    def _key(self) -> object:
        try:
            hash(self.value)
        except TypeError:
            return id(self.value)
        return type(self.value), self.value

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key() == other._key()


def _new_token() -> Static[object]:
    return Static(object())


def _settings() -> Static[object]:
    """A token for JAX's settings on this thread. It is new whenever `jit` would trace anew."""
    return jax.eval_shape(_new_token)


def _flat(function: Callable[..., ArrayTree], structure: PyTreeDef) -> jax.stages.Wrapped:
    def call(*leaves: ArrayTree) -> ArrayTree:
        return function(*jax.tree.unflatten(structure, leaves))

    call.__name__ = function.__name__
    return jax.jit(call)


@functools.lru_cache(MOST_PROGRAMS)
def _place(*key: Hashable) -> list[Any]:
    """Where the program for a key is kept. Those that were used least recently are forgotten."""
    return []


def compiled(function: Callable[..., _T]) -> Callable[..., _T]:
    """Like `jax.jit`, with a bounded cache."""

    @functools.wraps(function)
    def wrapper(*args: ArrayTree) -> _T:
        leaves, structure = jax.tree.flatten(args)
        place = _place(function, structure, *(getattr(leaf, "shape", ()) for leaf in leaves))
        if not place:
            place.append(_flat(function, structure))
        return place[0](*leaves)

    return wrapper


class Compilation:
    """A program that another thread compiles, since XLA would keep Ctrl-C waiting."""

    def __init__(self, lowered: jax.stages.Lowered, options: dict[str, Any] | None) -> None:
        self.outputs = lowered.out_info  # The outputs' types are known before compiling.
        self._future: Future[jax.stages.Compiled] = Future()

        def work() -> None:
            try:
                self._future.set_result(lowered.compile(options))
            except BaseException as error:
                self._future.set_exception(error)

        threading.Thread(target=work, name=_THREAD, daemon=True).start()

    def ready(self) -> bool:
        return self._future.done()

    def wait(self) -> None:
        """Wait until the program is ready, but only for a moment, so that Ctrl-C is noticed."""
        wait([self._future], timeout=0.1)

    def failed(self) -> bool:
        return self.ready() and self._future.exception() is not None

    def bind(self, *first: ArrayTree) -> Callable[..., ArrayTree]:
        """Wait for the program, and give it as a function of the arguments after these."""
        while not self.ready():
            self.wait()
        program, leaves = self._future.result(), jax.tree.leaves(first)
        return lambda *rest: program(*leaves, *jax.tree.leaves(rest))


def compile_aside(
    function: Callable[..., ArrayTree],
    *args: ArrayTree,
    effort: int | None = None,
    start: bool = True,
) -> Any:
    """The `Compilation` for eager arguments like these. Without `start`, None if there is none.

    `effort` is the level to which a CPU's code is optimized, if not the usual one.
    """
    leaves, structure = jax.tree.flatten(args)
    types = [
        (jax.typeof(leaf), getattr(leaf, "committed", False) and leaf.sharding) for leaf in leaves
    ]
    place = _place(function, structure, jax.sharding.get_mesh(), effort, _settings(), *types)
    if start and (not place or place[0].failed()):
        # Settings belong to a thread, so all that reads them happens on the caller's.
        lowered = _flat(function, structure).lower(*leaves)
        chosen = effort is not None and platform_of(leaves) == "cpu"
        chosen &= not jax.config.values.get("jax_disable_most_optimizations")
        options = {"xla_backend_optimization_level": effort} if chosen else None
        place[:] = [Compilation(lowered, options)]
    return place[0] if place else None


def _compilers() -> list[threading.Thread]:
    return [thread for thread in threading.enumerate() if thread.name == _THREAD]


def is_compiling() -> bool:
    """Whether a `Compilation` is under way. Python waits for it before it exits."""
    return bool(_compilers())


@atexit.register
def _wait_for_compilers() -> None:
    """XLA cannot be stopped, and would crash if Python ended under it."""
    for thread in _compilers():
        thread.join(_SILENT_SECONDS)
        if thread.is_alive():
            print(
                "sbgd_jax is waiting for XLA to finish compiling before it exits.", file=sys.stderr
            )
            break
    for thread in _compilers():
        thread.join()


def is_interruption(error: BaseException) -> bool:
    """Whether this is Ctrl-C, or XLA's report that it struck inside a callback."""
    return "KeyboardInterrupt" in repr(error)


def is_eager(*inputs: ArrayTree) -> bool:
    """Whether a call on these inputs runs now, under no `jit`, `vmap` or `grad`."""
    return not is_tracing() and is_concrete(inputs)
