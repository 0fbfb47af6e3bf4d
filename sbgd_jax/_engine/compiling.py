"""Compiled programs, kept for the calls that follow."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import jax
from jax.extend.core import find_top_trace, take_current_trace

from sbgd_jax._checks import is_concrete

_P = ParamSpec("_P")
_T = TypeVar("_T")
# A program holds 10 to 50 MB.
MOST_PROGRAMS = 32


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Static(Generic[_T]):
    """A value that is part of the program. If it cannot be hashed, its identity counts."""

    value: _T

    def _key(self) -> Any:
        try:
            hash(self.value)
        except TypeError:
            return id(self.value)
        return type(self.value), self.value

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key() == other._key()


@functools.lru_cache(MOST_PROGRAMS)
def _program(function: Callable[..., Any], structure: Any, shapes: Any) -> Callable[..., Any]:
    def call(*leaves: Any) -> Any:
        args, kwargs = jax.tree.unflatten(structure, leaves)
        return function(*args, **kwargs)

    call.__name__ = function.__name__
    return jax.jit(call)


def compiled(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Like `jax.jit`, but only the programs that were used last are kept."""

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        leaves, structure = jax.tree.flatten((args, kwargs))
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        return _program(function, structure, shapes)(*leaves)

    return wrapper


def is_eager(*inputs: Any) -> bool:
    """Whether a call on these inputs runs now, under no `jit`, `vmap` or `grad`."""
    with take_current_trace() as current, jax.core.eval_context():
        return current is find_top_trace(()) and is_concrete(inputs)
