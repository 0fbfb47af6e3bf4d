"""Derivatives of a solution under constraints, as those of an equal problem without any.

Near the solution, Newton's method takes each point to the surface of the active constraints. The
objective there, plus a square of the distance, has the same minimum and the same derivatives.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax.tree_util import Partial

from sbgd_jax._inference.active import decomposed, is_active, pseudo_inverse
from sbgd_jax._inference.conditions import End
from sbgd_jax._inference.implicit import Solution, attach, derivative_where
from sbgd_jax._local.geometry import Box, precision
from sbgd_jax._local.solver import Constraints
from sbgd_jax._local.verify import size_of
from sbgd_jax._problem.problem import NO_DERIVATIVE_ERRORS, JaxProblem
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.arrays import matmul, positive_or_one
from sbgd_jax._search.space import Space

_ORDER = 3  # Each Newton step gains an order, and a solution's Hessian needs third derivatives.


class _Surface(NamedTuple):
    below: jax.Array  # [m], the constraints at their lower limit,
    above: jax.Array  # and at their upper one.
    low: jax.Array  # [d], the same for the bounds.
    high: jax.Array
    inverse: jax.Array  # [d, m], from a violation to the move that undoes it.
    weights: jax.Array  # [d], for the squares.
    independent: jax.Array  # Whether any small change of the active constraints can be met.
    holds: jax.Array  # Whether none of them pulls,
    strict: jax.Array  # and whether each pushes, so that it stays active.


def _surface(objective: JaxProblem, normals: Partial, x: jax.Array, space: Space) -> _Surface:
    eps, unit = precision(x), space.unit
    matrix, (values, (lower, upper)) = normals(x)
    active = is_active(Constraints(values, lower, upper), matrix, x, unit, objective.box)
    if space.integers is not None:  # A constraint on integers alone holds nothing that can move.
        active &= ((matrix != 0) & ~space.integers).any(1)
    box = objective.box or (jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf))
    held, unit = (x <= box[0]) | (x >= box[1]), size_of(x, unit).clip(1e-2 * unit)
    matrix = jnp.where(active[:, None], matrix * unit, 0)
    left, sizes, right, rows = decomposed(matrix, active, held)
    inverse = pseudo_inverse(left, sizes, right, rows)

    gradient = objective.raw_gradient(x) * unit
    multipliers = -matmul(jnp.where(held, 0, gradient), inverse)
    slope, force = gradient + matmul(multipliers, matrix), abs(gradient).max()
    pushes, small = multipliers * rows, eps**0.4 * force
    below = jnp.where(lower >= upper, pushes < 0, values - lower < upper - values)
    low = jnp.where(box[0] >= box[1], slope > 0, x <= box[0])
    weakest = jnp.minimum(
        jnp.where(active & (lower < upper), jnp.where(below, -pushes, pushes), jnp.inf).min(),
        jnp.where(held & (box[0] < box[1]), jnp.where(low, slope, -slope), jnp.inf).min(),
    )
    weights = positive_or_one(force) / unit**2
    independent = (sizes > 0).sum() == active.sum()
    sides = active & below, active & ~below, held & low, held & ~low
    holds = jnp.isfinite(slope).all() & ((weakest >= -small) | ~independent)
    strict = independent & (weakest > small)
    return _Surface(*sides, inverse * unit[:, None], weights, independent, holds, strict)


def _onto(surface: _Surface, constraints: Partial, box: Box, x: jax.Array) -> jax.Array:
    if box is not None:
        x = jnp.where(surface.low, box[0], jnp.where(surface.high, box[1], x))
    for _ in range(_ORDER):
        values, (lower, upper) = constraints(x)
        limits = jnp.where(surface.below, lower, jnp.where(surface.above, upper, 0))
        misses = jnp.where(surface.below | surface.above, values - limits, 0)
        x = x - jnp.sum(surface.inverse * misses[None], axis=1)
        if box is not None:
            x = jnp.where(x < box[0], box[0], jnp.where(x > box[1], box[1], x))
    return x


def _value(onto: Partial, value: Partial, weights: jax.Array, z: jax.Array) -> jax.Array:
    x = onto(z)
    height = value(x)
    return height + (jnp.sum(weights * (z - x) ** 2) / 2).astype(height.dtype)


def _is_allowed(surface: _Surface, constraints: Partial, x: jax.Array) -> jax.Array:
    values, (lower, upper) = constraints(x)
    return jnp.all(surface.below | surface.above | ((lower <= values) & (values <= upper)))


def _has_reverse_mode(onto: Partial, x: jax.Array) -> bool:
    """A constraint may lack it, as one does with a while loop or a rule for forward mode alone."""
    try:
        jax.eval_shape(jax.grad(lambda z: onto(z).sum()), x)
    except NO_DERIVATIVE_ERRORS:
        return False
    return True


def _value_and_gradient(
    onto: Partial,
    allowed: Partial,
    both: Partial,
    weights: jax.Array,
    z: jax.Array,
    *,
    reverse: bool,
) -> tuple[jax.Array, jax.Array]:
    x = onto(z)
    (height, gradient), pull = both(x), weights * (z - x)
    if reverse:
        gradient = jax.vjp(onto, z)[1](gradient - pull)[0]
    else:
        gradient = jnp.sum((gradient - pull)[:, None] * jax.jacfwd(onto)(z), axis=0)
    # A point that was no minimum yet may lead to another constraint. There the derivative is lost.
    height = jnp.where(allowed(x), height, jnp.nan)
    return height + (jnp.sum(pull * (z - x)) / 2).astype(height.dtype), gradient + pull


def _outputs(onto: Partial, function: Partial, z: jax.Array) -> tuple[jax.Array, ArrayTree]:
    value, aux = function(x := onto(z))
    return value, (x, aux)


def attach_constrained(
    objective: JaxProblem,
    function: Partial,
    constraints: Partial,
    normals: Partial | None,
    end: End,
    trusted: jax.Array,
    space: Space,
) -> Solution:
    """`attach` under constraints. `normals` gives their Jacobian, and what `constraints` gives."""
    assert normals is not None
    with jax.numpy_rank_promotion("allow"), loops.varying(objective.axes):
        surface = _surface(*jax.lax.stop_gradient((objective, normals)), end.x, space)
    # Constraints that depend on each other cannot follow every change of their data.
    constraints, box = derivative_where(surface.independent, (constraints, objective.box))
    onto = Partial(_onto, surface, constraints, box)
    allowed = Partial(_is_allowed, surface, constraints)
    value = Partial(_value, onto, objective.value, surface.weights)
    reverse = _has_reverse_mode(onto, end.x)
    in_its_mode = partial(_value_and_gradient, reverse=reverse)
    both = Partial(in_its_mode, onto, allowed, objective.value_and_gradient, surface.weights)
    reduced = dataclasses.replace(
        objective,
        value=value,
        value_and_gradient=both,
        box=None,
        reverse_mode=objective.reverse_mode and reverse,
    )
    outputs = Partial(_outputs, onto, function)
    _, fun, (x, aux) = attach(reduced, outputs, end, trusted & surface.holds)
    # The way onto the surface may change the last digit of x, so only its derivative is taken.
    x = end.x + (x - jax.lax.stop_gradient(x))
    x, aux = derivative_where(surface.strict, (x, aux))
    return x, fun, aux
