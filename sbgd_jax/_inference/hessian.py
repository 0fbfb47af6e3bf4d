"""Solving with the Hessian at a minimum, in coordinates that give it a unit diagonal."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.arrays import irregular, matmul, positive_or_one

_DENSE_UP_TO = 256
_WORST_ERROR = 3e-3  # A direction counts as level if rounding would give it a larger error.
_AT_ONCE = 1 << 22  # The objective's intermediates may hold this many numbers in a batch.
_Product = Callable[[jax.Array], jax.Array]


def product_at(objective: JaxProblem, x: jax.Array, free: jax.Array) -> _Product:
    """Multiplies by the Hessian of the free coordinates, and by 1 in the others."""

    def product(vector: jax.Array) -> jax.Array:
        inside = loops.varied(jnp.where(free, vector, 0), objective.axes)
        # The Hessian is symmetric, so whichever mode the objective allows will do.
        if objective.reverse_mode:
            curved = jax.vjp(objective.raw_gradient, x)[1](inside)[0]
        else:
            curved = jax.jvp(objective.raw_gradient, (x,), (inside,))[1]
        return jnp.where(free, curved, vector)

    return product


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Hessian:
    """The matrices are scaled, and None in many dimensions."""

    scale: jax.Array  # About 1 over the root of the diagonal.
    matrix: jax.Array | None
    inverse: jax.Array | None  # Without the level directions.
    determined: jax.Array  # The coordinates that no level direction moves.

    def solve(self, product: _Product, rhs: jax.Array) -> jax.Array:
        """The inverse Hessian times `rhs`, or NaN if conjugate gradients fail."""
        if self.inverse is None:
            return self.scale * _conjugate_gradients(_scaled(product, self.scale), self.scale * rhs)
        return self.scale * matmul(self.inverse, self.scale * rhs)

    def rounding(self, sizes: jax.Array) -> jax.Array:
        """How far the rounding of a gradient can move each coordinate, given their `spread`."""
        eps = float(jnp.finfo(sizes.dtype).eps)
        if self.inverse is None:
            return eps * sizes
        return eps * self.scale * jnp.sum(abs(self.inverse) * (sizes / self.scale)[None], axis=1)

    def spread(self, sizes: jax.Array) -> jax.Array:
        """How far each coordinate feels moves of these sizes, through those it is tied to."""
        if self.matrix is None:
            return self.scale * jnp.max(sizes / self.scale)
        return self.scale * jnp.sum(jnp.abs(self.matrix) * (sizes / self.scale)[None], axis=1)


def _scaled(product: _Product, scale: jax.Array) -> _Product:
    return lambda vector: scale * product(scale * vector)


def _inverse_root(sizes: jax.Array) -> jax.Array:
    return jnp.where((sizes > 0) & (sizes < jnp.inf), jax.lax.rsqrt(sizes), 1)


def batch_size(objective: JaxProblem) -> int:
    """At how many points, or along how many directions, its derivatives are taken at once."""
    stored = objective.cost.stored // objective.layout.dtype.itemsize
    return max(_AT_ONCE // max(objective.cost.width, stored), 1)


def measure(objective: JaxProblem, x: jax.Array, free: jax.Array) -> Hessian:
    """The Hessian of the free coordinates."""
    product, dim, eps = product_at(objective, x, free), len(x), float(jnp.finfo(x.dtype).eps)
    at_once = batch_size(objective)
    if dim > _DENSE_UP_TO:
        return _without_matrix(product, x, at_once)
    # The Hessian itself can overflow or underflow where its products with moves of x's size do not.
    guess = jnp.where(free, jnp.clip(jnp.abs(x), 1e-3, 1e12), 1)
    rows = jax.lax.map(product, jnp.diag(guess), batch_size=min(at_once, dim))
    scale = _inverse_root(jnp.diagonal(rows)) * jnp.sqrt(guess)
    matrix = rows * scale[None] * (scale / guess)[:, None]
    # At a minimum, a coordinate without curvature is tied to no other.
    bare = jnp.diagonal(rows) <= 0
    finite = jnp.all(jnp.isfinite(matrix) & ((rows == 0) | ~(bare[None] | bare[:, None])))
    matrix = jnp.where(finite, matrix, 0)
    curvatures, axes = jnp.linalg.eigh(matrix)
    curved = curvatures > eps / _WORST_ERROR * jnp.max(curvatures)
    softness = jnp.where(curved, 1 / jnp.where(curved, curvatures, 1), 0)
    inverse = matmul(axes * softness[None], axes.T)
    level = jnp.max(jnp.where(curved[None], 0, jnp.abs(axes)), axis=1)
    return Hessian(scale, matrix, inverse, finite & (level <= 30 * eps))


def _without_matrix(product: _Product, x: jax.Array, at_once: int) -> Hessian:
    """Random products estimate the rows' sizes. A solve with a known answer shows the rank."""
    probes = jax.random.rademacher(jax.random.key(0), (8, len(x)), x.dtype)

    def balance(_: jax.Array, scale: jax.Array) -> jax.Array:
        rows = jax.lax.map(_scaled(product, scale), probes, batch_size=min(at_once, 8))
        return scale * _inverse_root(jnp.max(jnp.abs(rows), axis=0))

    scale, known = loops.fori_loop(0, 6, balance, jnp.ones_like(x)), irregular(x)
    miss = _conjugate_gradients(_scaled(product, scale), _scaled(product, scale)(known)) - known
    return Hessian(scale, None, None, jnp.full(len(x), jnp.max(jnp.abs(miss)) < _WORST_ERROR))


class _Iterate(NamedTuple):
    steps: int | jax.Array
    solution: jax.Array
    residual: jax.Array
    direction: jax.Array


def _conjugate_gradients(product: _Product, rhs: jax.Array) -> jax.Array:
    """JAX's `cg` tells nothing of a failure, and its loop does not run in a `shard_map`."""
    size = jnp.max(jnp.abs(rhs))
    rhs = rhs / positive_or_one(size)
    goal = (4 * float(jnp.finfo(rhs.dtype).eps)) ** 2 * jnp.sum(rhs**2)

    def step(old: _Iterate) -> _Iterate:
        curved, square = product(old.direction), jnp.sum(old.residual**2)
        length = square / jnp.sum(old.direction * curved)
        residual = old.residual - length * curved
        direction = residual + jnp.sum(residual**2) / square * old.direction
        return _Iterate(old.steps + 1, old.solution + length * old.direction, residual, direction)

    last = loops.while_loop(
        lambda now: (jnp.sum(now.residual**2) > goal) & (now.steps < 10 * len(rhs)),
        step,
        _Iterate(0, jnp.zeros_like(rhs), rhs, rhs),
    )
    return jnp.where(jnp.sum(last.residual**2) <= goal, size * last.solution, jnp.nan)
