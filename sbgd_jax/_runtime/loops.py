"""JAX's control flow, fit for a user's `shard_map`.

There, each type says along which axes of the mesh its value varies, and a loop's state must vary
from the start as it will in the end.
"""

import contextlib
import contextvars
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeAlias, TypeVar

import jax
from chex import ArrayTree
from jax.typing import ArrayLike

_T = TypeVar("_T")
Axes: TypeAlias = frozenset[Hashable]  # The names of some axes of a mesh.
# This is a property of the trace under way, and JAX keeps those in context variables too.
_AXES: contextvars.ContextVar[Axes] = contextvars.ContextVar("axes", default=frozenset())


def axes_of(tree: ArrayTree) -> Axes:
    """The axes along which any of some arrays or types vary."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    kinds = [
        leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf)
        for leaf in jax.tree.leaves(tree)
    ]
    return frozenset().union(*(kind.manual_axis_type.varying for kind in kinds))


def varied(tree: _T, axes: Axes | None = None) -> _T:
    """The tree, typed as varying along some axes: by default, those of the `varying` block."""
    wanted = _AXES.get() if axes is None else axes

    def vary(leaf: jax.Array) -> jax.Array:
        missing = tuple(wanted - axes_of(leaf))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(vary, tree) if wanted else tree


@contextlib.contextmanager
def varying(axes: Axes) -> Iterator[None]:
    """In this block, the loops' states vary along these axes."""
    token = _AXES.set(axes)
    try:
        yield
    finally:
        _AXES.reset(token)


def varying_axes() -> Axes:
    """The axes of the enclosing `varying` block. A `jit` round a loop must key on them."""
    return _AXES.get()


def while_loop(goes_on: Callable[[_T], ArrayLike], body: Callable[[_T], _T], state: _T) -> _T:
    return jax.lax.while_loop(goes_on, lambda old: varied(body(old)), varied(state))


def fori_loop(first: Any, end: Any, body: Callable[[Any, _T], _T], state: _T, **options: Any) -> _T:
    return jax.lax.fori_loop(
        first, end, lambda index, old: varied(body(index, old)), varied(state), **options
    )


def cond(
    holds: ArrayLike, one: Callable[..., _T], other: Callable[..., _T], *operands: ArrayTree
) -> _T:
    return jax.lax.cond(
        holds, lambda *all: varied(one(*all)), lambda *all: varied(other(*all)), *operands
    )


def unless(is_needless: ArrayLike, work: Callable[[], _T], shortcut: Callable[[], _T]) -> _T:
    return cond(is_needless, shortcut, work)
