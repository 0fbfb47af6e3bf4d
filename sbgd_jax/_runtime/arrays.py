"""One code for NumPy's arrays and for JAX's.

An eager call runs its solvers in NumPy, so that only the user's functions are compiled. Under `jit`
the same code is traced. These are the choices, loops and products that work in both.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from sbgd_jax._runtime import loops

# An array of NumPy or of JAX. As a union of the two, it would need a cast at nearly every use.
Array: TypeAlias = Any
Namespace: TypeAlias = ModuleType  # `numpy` or `jax.numpy`.
_T = TypeVar("_T")
_OF_NUMPY = (np.ndarray, np.generic)


def is_traced(leaf: object) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def is_concrete(tree: ArrayTree) -> bool:
    """Whether the values can be read now, at trace time."""
    return not any(map(is_traced, jax.tree.leaves(tree)))


def as_constant(leaf: Array) -> Array:
    """The leaf as a NumPy array if its value is known, and else with its derivative stopped."""
    return np.asarray(leaf) if is_concrete(leaf) else jax.lax.stop_gradient(leaf)


def on_host(tree: _T) -> _T:
    """The tree with NumPy's arrays for JAX's. Unlike `device_get`, it leaves other leaves alone."""
    return jax.tree.map(lambda v: np.asarray(v) if isinstance(v, jax.Array) else v, tree)


def numpy_unless_jax(*trees: ArrayTree) -> Namespace:
    """NumPy if the trees hold nothing of JAX's, since each eager JAX operation is compiled."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def namespace(array: Array) -> Namespace:
    return np if isinstance(array, _OF_NUMPY) else jnp


@contextlib.contextmanager
def numpy_rules() -> Iterator[None]:
    """Broadcasting and promotion as in NumPy, however strict the user's settings are."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Matrix products that are traced in here keep all digits, unless the user has chosen.

    Under our `vmap` a user's `A @ x` becomes a product of two matrices, whose float32 entries a GPU
    would round to three digits. A fit would then converge many standard errors off.
    """
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    with jax.default_matmul_precision(chosen or "highest"):
        yield


def select(mask: Array, new: _T, old: _T) -> _T:
    """Of two like tuples of arrays, the new one in the rows where the mask holds."""
    xp = namespace(mask)
    if xp is np and isinstance(new, tuple) and np.count_nonzero(mask) in (0, mask.size):
        return new if mask.flat[0] else old

    def choose(new: ArrayTree, old: ArrayTree) -> ArrayTree:
        if new is old:
            return new
        if isinstance(new, tuple):
            return type(new)(*map(choose, new, old))
        spare_axes = max(getattr(new, "ndim", 0), getattr(old, "ndim", 0)) - mask.ndim
        return xp.where(mask[(..., *[None] * spare_axes)] if spare_axes else mask, new, old)

    return choose(new, old)


def part_at(batch: _T, index: Array) -> _T:
    """The entries at an index, from a tuple of arrays with a batch axis."""
    return type(batch)(*(part[index] for part in batch))  # type: ignore[attr-defined]


def like(tree: _T, old: ArrayTree) -> _T:
    """The tree in the dtypes of another, as the state of a traced loop must be."""
    return jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), tree, old)


def when(holds: Array, change: Callable[[_T], _T], state: _T) -> _T:
    if namespace(holds) is np:
        return change(state) if holds else state
    return loops.cond(holds, lambda old: like(change(old), old), lambda old: old, state)


def if_any(mask: Array, change: Callable[[_T], _T], state: _T) -> _T:
    """Apply a change that does nothing outside the mask, or skip it if the mask is empty."""
    if namespace(mask) is np:
        return change(state) if mask.any() else state
    # In a `shard_map`, JAX gives the wrong type to a branch that a `vmap` has batched.
    if mask.ndim or loops.varying_axes():
        return change(state)
    return when(mask, change, like(state, state))


def either(mask: Array, one: Callable[[], _T], other: Callable[[], _T]) -> _T:
    """`select`, where NumPy computes only what it needs."""
    if namespace(mask) is np and mask.all() == mask.any():
        return one() if mask.all() else other()
    return select(mask, one(), other())


def repeat_while(goes_on: Callable[[_T], Array], change: Callable[[_T], _T], state: _T) -> _T:
    if namespace(holds := goes_on(state)) is jnp:
        return loops.while_loop(goes_on, lambda old: like(change(old), old), like(state, state))
    while holds:
        holds = goes_on(state := change(state))
    return state


def repeat_for(count: int, change: Callable[[Array, _T], _T], state: _T) -> _T:
    """`change(index, state)` so many times. A GPU's host need not wait for such a loop."""
    if namespace(jax.tree.leaves(state)[0]) is jnp:
        return loops.fori_loop(0, count, lambda n, old: like(change(n, old), old), state)
    return functools.reduce(lambda old, n: change(n, old), range(count), state)


def barrier(tree: _T) -> _T:
    """Mark values that have many uses, or XLA would compile what leads to them for each use."""
    first = tree[0] if isinstance(tree, tuple) else tree
    return tree if namespace(first) is np else jax.lax.optimization_barrier(tree)


def dot(left: Array, right: Array) -> Array:
    return np.vecdot(left, right) if namespace(left) is np else (left * right).sum(-1)


def matmul(left: Array, right: Array) -> Array:
    if namespace(left) is namespace(right) is np:
        return left @ right
    return jnp.matmul(left, right, precision="highest")  # By default, a GPU rounds more.


def matvec(matrix: Array, vector: Array) -> Array:
    if namespace(matrix) is np:
        return (matrix @ vector[..., None])[..., 0]
    return (matrix * vector[..., None, :]).sum(-1)  # XLA's small batched products are slow.


def vecmat(vector: Array, matrix: Array) -> Array:
    if namespace(matrix) is np:
        return (vector[..., None, :] @ matrix)[..., 0, :]
    return (matrix * vector[..., None]).sum(-2)


def norm(vectors: Array) -> Array:
    """The Euclidean norm along the last axis, without overflow in the squares."""
    xp, largest = namespace(vectors), abs(vectors).max(-1)
    scaled = vectors / positive_or_one(largest)[..., None]
    return largest * xp.sqrt(dot(scaled, scaled))


def positive_or_one(divisor: Array) -> Array:
    return namespace(divisor).where(divisor > 0, divisor, 1)


def finite_or_zero(array: Array) -> Array:
    xp = namespace(array)
    return xp.where(xp.isfinite(array), array, 0)


def irregular(x: Array) -> Array:
    """Fixed numbers for x's coordinates, of both signs and sizes from 0.5 to 1.

    A move along them shares no symmetry with any objective.
    """
    return _irregular(x.shape[-1]).astype(x.dtype)


@functools.lru_cache(maxsize=1)
def _irregular(dim: int) -> np.ndarray:
    draws = np.random.default_rng(0).uniform(-1, 1, dim)
    return (np.sign(draws) + draws) / 2
