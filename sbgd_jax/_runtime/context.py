"""What belongs to one call of an entry point. The call makes a `Context`, and hands it down."""

import contextlib
import dataclasses
import math
import queue
import sys
import warnings
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from types import FrameType
from typing import Any, Self, TypeVar

import jax
import numpy as np
from chex import ArrayTree

from sbgd_jax._runtime.arrays import full_precision
from sbgd_jax._runtime.devices import host_device, platform_of
from sbgd_jax._runtime.programs import Compilation, compile_aside, compiled, is_eager

_T = TypeVar("_T")
_POLL_SECONDS = 0.02
# A warning points past the frames of these packages, at the line that the user wrote.
_NOT_THE_USERS = ("sbgd_jax", "jax", "scipy", "contextlib", "functools")


class Relay:
    """Runs a compiled program so that its Python callbacks execute on the caller's thread.

    XLA calls back on threads of its own. Ctrl-C does not reach those, and objects that are bound to
    a thread, such as a database connection, fail on them. So the program runs on another thread,
    and the caller serves its requests. Tracing a callback sets `needed`.
    """

    def __init__(self) -> None:
        self.needed = self.is_running = self._abandoned = False
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._worker = ThreadPoolExecutor(1, "sbgd program")

    def run(self, program: Callable[[], _T]) -> _T:
        """The program's result, or the exception of one of its requests."""
        x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

        def work() -> _T:
            with jax.enable_x64(x64):
                return jax.block_until_ready(program())

        self._requests = queue.SimpleQueue()
        requests = self._requests
        self.is_running, self._abandoned = True, False
        future = self._worker.submit(work)
        try:
            future.add_done_callback(lambda _: requests.put(None))
            # On the program's own device, JAX code in a job would wait for that program.
            with jax.default_device(host_device()):
                for job, reply in iter(requests.get, None):
                    reply.put(job())
        finally:
            self._abandoned = True
            wait([future])
            self.is_running = False
        return future.result()

    def request(self, job: Callable[[], _T]) -> _T | None:
        """Have the caller's thread do a job. If it has raised an error, the answer is None."""
        reply: queue.SimpleQueue[_T] = queue.SimpleQueue()
        self._requests.put((job, reply))
        while not self._abandoned:
            with contextlib.suppress(queue.Empty):
                return reply.get(timeout=_POLL_SECONDS)
        return None

    def close(self) -> None:
        self._worker.shutdown(wait=False)


class OutOfTime(Exception):
    """A NumPy function was about to be called after the context's deadline."""


@dataclasses.dataclass
class Context:
    """The state that the parts of one call share. Use it in a `with` block."""

    eager: bool = dataclasses.field(default_factory=is_eager)
    deadline: float = math.inf  # On `time.perf_counter`. Only the driver sets it.
    relay: Relay = dataclasses.field(default_factory=Relay)
    _warned: set[Hashable] = dataclasses.field(default_factory=set)
    _resources: dict[Hashable, Any] = dataclasses.field(default_factory=dict)
    _exits: contextlib.ExitStack = dataclasses.field(default_factory=contextlib.ExitStack)

    def __enter__(self) -> Self:
        # Our own programs are compiled even while the user debugs theirs without jit.
        self._exits.enter_context(jax.disable_jit(False))
        self._exits.enter_context(full_precision())
        self._exits.callback(self.relay.close)
        return self

    def __exit__(self, *error: object) -> None:
        self._exits.close()

    def warn(self, subject: Hashable, message: str, kind: type[Warning] = RuntimeWarning) -> None:
        """Give a warning, unless this call has given one on the subject already."""
        if subject in self._warned:
            return
        self._warned.add(subject)
        frame: FrameType | None = sys._getframe()
        level = 1
        while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
            frame, level = frame.f_back, level + 1
        warnings.warn(message, kind, stacklevel=level)

    def resource(self, name: Hashable, make: Callable[[], Any]) -> Any:
        """Something that is made at its first use, and whose `close` runs when the call ends."""
        if name not in self._resources:
            self._resources[name] = self._exits.enter_context(contextlib.closing(make()))
        return self._resources[name]

    def bind(self, compilation: Compilation, *first: ArrayTree) -> Callable[..., Any]:
        """`Compilation.bind`, for a program that may call the user's NumPy functions."""
        program = compilation.bind(*first)
        if not self.relay.needed:
            return program
        return lambda *rest: self.relay.run(lambda: program(*rest))

    def run(self, function: Callable[..., _T], *args: Any) -> _T:
        """Call a function as a compiled program, which may call the user's NumPy functions."""
        if self.relay.needed and is_eager():
            return self.bind(compile_aside(function, *args), *args)()
        return compiled(function)(*args)


@contextlib.contextmanager
def in_doubles_if_eager(dtype: Any = float) -> Iterator[None]:
    """SciPy's interface has float64 whatever JAX's setting is, except under a trace.

    A TPU has no float64, so the call then runs on the host's CPU, or in float32 if JAX has none.
    """
    with contextlib.ExitStack() as stack:
        if is_eager():
            doubles = np.dtype(dtype) == float
            if doubles and platform_of() == "tpu":
                stack.enter_context(jax.default_device(cpu := host_device()))
                doubles = cpu is not None
            stack.enter_context(jax.enable_x64(doubles))
        yield
