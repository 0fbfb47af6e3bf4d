"""Directions for the agents that do not depend on the scale of the objective."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

# Up to this dimension a d * d matrix for each agent is affordable.
DENSE_UP_TO = 64


class _Memory(NamedTuple):
    x: jax.Array
    gradient: jax.Array
    inverse_hessian: jax.Array


class State(NamedTuple):
    """The state of `quasi_newton`."""

    first_step: jax.Array  # Its length.
    unit: jax.Array  # The gradient's, set by the first one.
    inner: Any


def _bfgs() -> optax.GradientTransformation:
    """Dense BFGS, which optax lacks. Unlike L-BFGS, it copes with kinks and bad conditioning."""

    def init(x: jax.Array) -> _Memory:
        return _Memory(x, jnp.zeros_like(x), jnp.eye(len(x), dtype=x.dtype))

    def times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
        return jnp.sum(matrix * vector[None], axis=1)  # Small batched dots are slow on a CPU.

    def update(gradient: jax.Array, memory: _Memory, x: jax.Array) -> tuple[jax.Array, _Memory]:
        s = x - memory.x
        y = jnp.where(s == 0, 0, gradient - memory.gradient)  # A bound may hold a coordinate.
        hy = times(memory.inverse_hessian, y)
        sy, yhy = jnp.sum(s * y), jnp.sum(y * hy)
        curved = (sy > 0) & (yhy > 0) & (yhy < jnp.inf)
        # Backtracking can only shorten a step, so the matrix grows where it proved too small.
        growth = jnp.where(curved, jnp.clip(sy / yhy, 1, 4), jnp.where(jnp.any(s != 0), 2, 1))
        u = jnp.where(curved, s / sy, 0)
        v = jnp.where(curved, (sy + growth * yhy) / 2 * u - growth * hy, 0)
        matrix = growth * memory.inverse_hessian + u[:, None] * v[None] + v[:, None] * u[None]
        return -times(matrix, gradient), _Memory(x, gradient, matrix)

    return optax.GradientTransformation(init, update)


def quasi_newton(dim: int) -> optax.GradientTransformation:
    """BFGS or L-BFGS, with a first step of a set length, and never a step uphill."""
    inner = _bfgs() if dim <= DENSE_UP_TO else optax.lbfgs(linesearch=None)

    def init(x: jax.Array) -> State:
        return State(jnp.ones((), x.dtype), jnp.zeros((), x.dtype), inner.init(x))

    def update(gradient: jax.Array, state: State, x: jax.Array) -> tuple[jax.Array, State]:
        largest = jnp.max(jnp.abs(gradient))
        length = largest * jnp.linalg.norm(gradient / largest)  # Its square could underflow.
        unit = jnp.where(state.unit > 0, state.unit, length / state.first_step)
        step, memory = inner.update(gradient / unit, state.inner, x)
        step = jnp.where(jnp.sum(step * gradient) > 0, -step, step)
        return step, State(state.first_step, unit, memory)

    return optax.GradientTransformation(init, update)
