"""A `jit` that traces the arrays and numbers in its arguments and holds the rest static."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np

_P = ParamSpec("_P")
_T = TypeVar("_T")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Static(Generic[_T]):
    """A value that is part of the program. If it cannot be hashed, its identity counts."""

    value: _T

    def _key(self) -> Hashable:
        try:
            hash(self.value)
        except TypeError:
            return id(self.value)
        return type(self.value), self.value

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key() == other._key()


class _Held(Static[Any]):
    """A leaf that `compiled` wrapped itself, and unwraps."""


jax.tree_util.register_static(_Held)


def _hold(leaf: Any) -> Any:
    numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OSUM"
    return leaf if numeric or isinstance(leaf, jax.Array | int | float | complex) else _Held(leaf)


def compiled(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Like `jax.jit`, with functions, strings and other objects allowed among the leaves."""

    def unpacked(held: Any) -> _T:
        args, kwargs = jax.tree.map(
            lambda leaf: leaf.value if isinstance(leaf, _Held) else leaf,
            held,
            is_leaf=lambda node: isinstance(node, _Held),
        )
        return function(*args, **kwargs)

    unpacked.__name__ = function.__name__
    jitted = jax.jit(unpacked)

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        return jitted(jax.tree.map(_hold, (args, kwargs)))

    return wrapper
