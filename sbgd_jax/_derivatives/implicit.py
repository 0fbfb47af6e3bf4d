"""Derivatives of a solution by the implicit function theorem, without unrolling the solve."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg

from sbgd_jax._swarm.objective import FlatObjective


def _solve_with_hessian(
    objective: FlatObjective, x: jax.Array, free: jax.Array, rhs: jax.Array
) -> jax.Array:
    """Solve `H v = rhs` on the free coordinates, matrix-free; NaN if there is no solution."""
    tol = jnp.finfo(x.dtype).eps.item() ** 0.5

    def product(vector: jax.Array) -> jax.Array:
        inside = jnp.where(free, vector, 0)
        # The Hessian is symmetric, so whichever mode the objective allows will do.
        if objective.reverse_mode:
            curved = jax.vjp(objective.raw_gradient, x)[1](inside)[0]
        else:
            curved = jax.jvp(objective.raw_gradient, (x,), (inside,))[1]
        return jnp.where(free, curved, vector)

    def solve(_: Any, rhs: jax.Array) -> jax.Array:
        solution = cg(product, rhs, tol=tol**1.5, maxiter=10 * len(x) + 100)[0]
        miss = jnp.linalg.norm(product(solution) - rhs)
        return jnp.where(miss <= tol**0.5 * jnp.linalg.norm(rhs), solution, jnp.nan)

    # The solver is told the matrix only through `solve`, which also serves as its transpose.
    return jax.lax.custom_linear_solve(product, rhs, solve, symmetric=True)


@jax.custom_jvp
def attach(
    objective: FlatObjective, x: jax.Array, fun: jax.Array, trusted: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """(x, fun) unchanged, with the derivatives of a minimum by the objective's data.

    Where `trusted` is false, the derivatives are NaN.
    """
    return x, fun


@attach.defjvp
def _attach_jvp(primals: Any, tangents: Any) -> Any:
    objective, trusted, change = primals[0], primals[3], tangents[0]
    x, fun = attach(*primals)  # So that this rule can be differentiated in turn.
    gradient = objective.raw_gradient(x)
    held = objective.blocked(x, gradient)
    followed = jnp.zeros_like(x)
    if objective.box is not None:
        on_lower = (x <= objective.box[0]) & ~((x >= objective.box[1]) & (gradient < 0))
        followed = jnp.where(held, jnp.where(on_lower, change.box[0], change.box[1]), 0)

    def shifted(function: Any, its_change: Any) -> jax.Array:
        if objective.box is None:
            return jax.jvp(lambda function: function(x), (function,), (its_change,))[1]
        return jax.jvp(lambda function, x: function(x), (function, x), (its_change, followed))[1]

    push = jnp.where(held, 0, shifted(objective.value_and_gradient, change.value_and_gradient)[1])
    x_change = followed - _solve_with_hessian(objective, x, ~held, push)
    # The free coordinates are at a stationary point, so their move does not change the value.
    fun_change = shifted(objective.value, change.value)
    factor = jnp.where(trusted, 1.0, jnp.nan)
    return (x, fun), (x_change * factor.astype(x.dtype), fun_change * factor.astype(fun.dtype))


@jax.custom_jvp
def without_derivative(tree: Any, source: jax.Array) -> Any:
    """The tree unchanged, with NaN derivatives by `source` instead of silent zeros."""
    return tree


@without_derivative.defjvp
def _without_derivative_jvp(primals: Any, tangents: Any) -> Any:
    def poisoned(leaf: jax.Array, tangent: Any) -> Any:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return tangent
        return jnp.full_like(leaf, jnp.nan) * jnp.sum(tangents[1]).astype(leaf.dtype)

    return primals[0], jax.tree.map(poisoned, primals[0], tangents[0])
