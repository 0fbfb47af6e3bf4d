"""The two ways to run the arithmetic: in NumPy, which compiles nothing, or traced."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax import _loops as loops

Array: TypeAlias = Any  # Of NumPy or of JAX.
_T = TypeVar("_T")
_ELIMINATE_UP_TO = 4  # Unknowns, up to which a call of LAPACK costs more than it saves.


class OnHost:
    """NumPy, with Python's control flow."""

    xp: Any = np

    def __init__(self, key: jax.Array | None = None) -> None:
        if key is not None:
            self._random = np.random.default_rng(np.asarray(jax.random.key_data(key)))

    def uniform(self, *shape: int) -> Array:
        return self._random.random(shape, np.float32)

    def normal(self, *shape: int) -> Array:
        return self._random.standard_normal(shape, np.float32)

    def when(self, holds: Array, change: Callable[[_T], _T], state: _T) -> _T:
        return change(state) if holds else state

    def either(
        self, holds: Array, one: Callable[[], _T], other: Callable[[], _T], types: Any
    ) -> _T:
        """The result of one of two functions, which is like `types`."""
        return one() if holds else other()

    def once(self, value: Array) -> Array:
        """A value that many others need."""
        return value

    def ranks(self, values: Array) -> Array:
        return values.argsort(kind="stable").argsort()

    def shortcut(self, needless: Array, change: Callable[[_T], _T], state: _T) -> _T:
        """A change that would do nothing if it is `needless`."""
        return state if needless else change(state)

    def repeat(self, times: int, change: Callable[[Array, _T], _T], state: _T) -> _T:
        for index in range(times):
            state = change(index, state)
        return state

    def matmul(self, left: Array, right: Array) -> Array:
        return left @ right

    def times(self, matrices: Array, vectors: Array) -> Array:
        """Each lane's matrix [d, d, n] times its vector."""
        return np.einsum("ijn,jn->in", matrices, vectors)

    def until(self, done: Callable[[_T], Array], change: Callable[[_T], _T], state: _T) -> _T:
        while not done(state):
            state = change(state)
        return state

    def lanes_first(self, array: Array) -> Array:
        """[n, ...] from [..., n], as products of matrices need it."""
        return np.ascontiguousarray(array.transpose(-1, *range(array.ndim - 1)))

    def apply(self, matrices: Array, vectors: Array) -> Array:
        """[n, m] from each lane's matrix [n, m, d] and vector [n, d]."""
        return (matrices @ vectors[:, :, None])[:, :, 0]

    def products(self, vectors: Array, matrices: Array) -> Array:
        """[n, k, m], `apply` for several vectors [n, k, d]."""
        return vectors @ matrices.transpose(0, 2, 1)

    def solve(self, matrices: Array, vectors: Array) -> Array:
        """Each lane's positive definite system, with a unit diagonal."""
        try:
            return np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0]
        except np.linalg.LinAlgError:  # One lane's is singular to the last digit.
            return self.solve(
                matrices + 1e-3 * np.eye(vectors.shape[1], dtype=vectors.dtype), vectors
            )


def _mixed(bits: Array) -> Array:
    """The finalizer of MurmurHash3."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


class InProgram:
    """JAX, for one turn.

    Its random numbers are hashes of a counter: with `jax.random`, the loop takes a fifth longer
    both to compile and to run.
    """

    xp: Any = jnp

    def __init__(self, key: jax.Array | None = None, turn: Array = 0) -> None:
        self._draws = 0
        if key is not None:
            first, second = jax.random.key_data(key)
            self._seed = _mixed(first + _mixed(_mixed(second) + jnp.asarray(turn, jnp.uint32)))

    def uniform(self, *shape: int) -> Array:
        self._draws += 1
        counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
        bits = _mixed(
            counter * np.uint32(0x9E3779B9)
            + jax.lax.optimization_barrier(_mixed(self._seed + self._draws))
        )
        # Without the barrier, XLA draws the numbers again for each of their uses.
        return jax.lax.optimization_barrier(((bits >> 9).astype(jnp.float32) + 0.5) / 2**23)

    def normal(self, *shape: int) -> Array:
        return jax.lax.optimization_barrier(2**0.5 * jax.lax.erf_inv(2 * self.uniform(*shape) - 1))

    def when(self, holds: Array, change: Callable[[_T], _T], state: _T) -> _T:
        return loops.cond(holds, lambda old: like(change(old), old), lambda old: old, state)

    def either(
        self, holds: Array, one: Callable[[], _T], other: Callable[[], _T], types: Any
    ) -> _T:
        return loops.cond(holds, lambda: like(one(), types), lambda: like(other(), types))

    def once(self, value: Array) -> Array:
        """XLA would else compile all that leads to it again for each use."""
        return jax.lax.optimization_barrier(value)

    def ranks(self, values: Array) -> Array:
        """By comparing all pairs, which beats a sort at these sizes."""
        places, others = jnp.arange(len(values)), values[:, None]
        before = jnp.where(places[:, None] < places, others <= values, others < values)
        return before.sum(0, dtype=jnp.int32)

    def shortcut(self, needless: Array, change: Callable[[_T], _T], state: _T) -> _T:
        return change(state)  # A branch would copy the state.

    def repeat(self, times: int, change: Callable[[Array, _T], _T], state: _T) -> _T:
        return loops.fori_loop(0, times, lambda index, old: like(change(index, old), old), state)

    def matmul(self, left: Array, right: Array) -> Array:
        return jnp.matmul(left, right, precision="highest")  # An accelerator's default is less.

    def times(self, matrices: Array, vectors: Array) -> Array:
        return (matrices * vectors).sum(1)  # Small batched products are slow on a CPU.

    def until(self, done: Callable[[_T], Array], change: Callable[[_T], _T], state: _T) -> _T:
        return loops.while_loop(lambda now: ~done(now), lambda old: like(change(old), old), state)

    def lanes_first(self, array: Array) -> Array:
        return jnp.moveaxis(array, -1, 0)

    def apply(self, matrices: Array, vectors: Array) -> Array:
        return (matrices * vectors[:, None]).sum(2)

    def products(self, vectors: Array, matrices: Array) -> Array:
        return (vectors[:, :, None] * matrices[:, None]).sum(3)

    def solve(self, matrices: Array, vectors: Array) -> Array:
        dim = vectors.shape[1]
        if dim > _ELIMINATE_UP_TO:
            factors = jax.lax.linalg.cholesky(matrices, symmetrize_input=False)
            return jax.scipy.linalg.cho_solve((factors, True), vectors[:, :, None])[:, :, 0]
        rows = jnp.concatenate([matrices, vectors[:, :, None]], axis=2)
        for k in range(dim):
            pivot = rows[:, k : k + 1] / rows[:, k : k + 1, k : k + 1]
            rows = jnp.where(
                np.arange(dim)[:, None] == k, pivot, rows - rows[:, :, k : k + 1] * pivot
            )
        return rows[:, :, dim]


Backend: TypeAlias = OnHost | InProgram


def like(tree: _T, old: Any) -> _T:
    """The tree in the dtypes of another, as a loop's state must be."""
    return jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), tree, old)


def column(xp: Any, points: Array, index: Array) -> Array:
    """[d, 1], one of the points."""
    return xp.take(points, index, axis=1, mode="clip")[:, None]
