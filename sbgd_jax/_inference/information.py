"""The observed information of a likelihood, in the form in which `covariance.py` takes a Jacobian.

With f minus the log-likelihood, the covariance of its minimizer is the inverse of the Hessian H.
A sum of squares has J'J in that place, so any R with

    R'R = H                                                                                   (1)

gives the errors of a likelihood as J gives those of a fit. Under constraints c, H is the Hessian
of the Lagrangian f + lambda'c, and only its part along the constraints counts. R leaves out each
direction whose curvature is not clearly positive, and `covariance.py` finds that direction level.

H is exact if JAX can differentiate f twice. Otherwise it is estimated by central differences D(h),
of the gradient or twice of the values, over steps h that are a share of each coordinate's standard
error. Richardson's formula

    H(h) = (4 D(h / 2) - D(h)) / 3                                                            (2)

takes off their error of second order, and H(h / 2) - H(h) tells the error that is left.

Reference: B. Efron and D. V. Hinkley, "Assessing the accuracy of the maximum likelihood estimator:
observed versus expected Fisher information", Biometrika 65 (1978).
"""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._inference.active import decomposed, is_active, pseudo_inverse, tangent_projector
from sbgd_jax._inference.hessian import batch_size, product_at
from sbgd_jax._local.geometry import clip, precision
from sbgd_jax._local.solver import Evaluation
from sbgd_jax._local.verify import size_of
from sbgd_jax._problem.problem import NO_DERIVATIVE_ERRORS, JaxProblem, Problem, Shape
from sbgd_jax._runtime.arrays import (
    Array,
    dot,
    finite_or_zero,
    matmul,
    namespace,
    norm,
    repeat_for,
    repeat_while,
    select,
    vecmat,
)
from sbgd_jax._search.space import Space

_STEP = 0.1  # In the standard errors that the coordinates would have if the others were known.
_FIRST_STEP = 1e-3  # Of a coordinate's size.
_MOST_GROWTH = 100  # The largest factor by which a step changes from one try to the next.
_SETTLED = 3  # The steps are good enough once none changes by more than this factor.
_MOST_TRIES = 8
_SHORTEST_STEP = 100  # In roundings of the coordinate.
_CLEAR = 20  # A curvature counts if it is this many times its error.
# No curvature counts below so many roundings of the largest, nor below this share of it.
_ROUNDINGS, _FINEST = 100, 1e-12
USUAL_GRADIENTS = 10  # For each coordinate. A Hessian by differences costs no more.


def resolution(x: Array) -> float:
    """The least share of the largest curvature that counts."""
    return max(_ROUNDINGS * precision(x), _FINEST)


def exact_hessian(problem: JaxProblem, x: jax.Array, multipliers: Array) -> jax.Array | None:
    """That of the Lagrangian, or None if JAX cannot differentiate the functions twice."""

    def with_gradient(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        at = problem.derivatives_at(x)
        return at.value, _slopes(at, multipliers)

    lagrangian = dataclasses.replace(problem, value_and_gradient=with_gradient)
    product = product_at(lagrangian, x, jnp.ones(len(x), bool))
    axes = jnp.eye(len(x), dtype=x.dtype)
    try:
        return jax.lax.map(product, axes, batch_size=min(batch_size(problem), len(x)))
    except NO_DERIVATIVE_ERRORS:
        return None


def with_information(
    problem: Problem,
    shape: Shape,
    space: Space,
    x: Array,
    at: Evaluation,
    exact: Callable[[Array], Array | None],
) -> Evaluation:
    """The evaluation at a minimum x, with the `factor` R. `exact` takes the multipliers."""
    xp, unit = namespace(x), size_of(x, space.unit)
    on_bound, fixed = space.held(x)
    active = multipliers = None
    if at.constraints is not None:
        active = is_active(at.constraints, at.jacobian, x, space.unit, space.box)
        inverse = pseudo_inverse(*decomposed(at.jacobian * unit, active, on_bound))
        multipliers = -matmul(xp.where(on_bound, 0, at.gradient * unit), inverse)
    hessian, error = exact(multipliers), xp.zeros((len(x), len(x)), x.dtype)
    if hessian is None:
        # Values that have been rounded to float32 have too few digits for second differences.
        way = _of_values if shape.by_differences and x.dtype == np.float64 else _of_gradients
        hessian, error = _extrapolated(partial(way, problem, multipliers, x), space, x, ~fixed)

    def factor(at: Evaluation, held: Array) -> tuple[Evaluation, Array]:
        slopes = xp.where(on_bound, 0, _slopes(at, multipliers))
        root, is_definite = _root(hessian, error, slopes, at, x, space.unit, held)
        return at._replace(factor=xp.concatenate([root, 0 * x[:, None]], axis=1)), is_definite

    free, is_definite = factor(at, fixed)
    if space.box is None and at.constraints is None:
        return free
    # Beyond a bound or an inequality there may be no minimum at all. It then counts as fixed.
    if at.constraints is not None:
        lower = xp.where(active, at.constraints.upper, at.constraints.lower)
        at = at._replace(constraints=at.constraints._replace(lower=lower))
    return select(is_definite, free, factor(at, on_bound)[0])


def _slopes(at: Evaluation, multipliers: Array) -> Array:
    """The gradient of the Lagrangian."""
    if multipliers is None:
        return at.gradient
    normals = namespace(at.jacobian).where(multipliers[:, None] != 0, at.jacobian, 0)
    return at.gradient + vecmat(multipliers, normals).astype(at.gradient.dtype)


def _of_gradients(
    problem: Problem, multipliers: Array, x: Array, moves: tuple[Array, Array], wanted: Array
) -> Array:
    """D, from `moves` [d] to the two sides of x. It has at least the `wanted` entries [d, d]."""
    xp, dim = namespace(x), len(x)
    points = xp.concatenate([x + xp.diag(move) for move in moves])
    slopes = _slopes(problem.derivatives(points, xp.tile(wanted.any(1), 2)), multipliers)
    return (slopes[dim:] - slopes[:dim]) / (moves[1] - moves[0])[:, None]


def _of_values(
    problem: Problem, multipliers: Array, x: Array, moves: tuple[Array, Array], wanted: Array
) -> Array:
    """As `_of_gradients`. A gradient by differences has steps that are too short for that."""
    xp, places, widths = namespace(x), np.arange(len(x)), moves[1] - moves[0]

    def with_row(row: Array, upper: Array) -> Array:
        own, asked = row == places, wanted[row] & (places >= row)
        corners = [x + xp.where(own, a, 0) + xp.diag(b) for a in moves for b in moves]
        at = problem.values(xp.concatenate(corners), xp.tile(asked, 4))
        heights = at.value
        if multipliers is not None:
            heights = heights + dot(
                xp.where(multipliers != 0, at.constraints.values, 0), multipliers
            )
        low, one, other, high = heights.reshape(4, -1)
        entries = ((high - other) - (one - low)) / (widths[row] * widths)
        return xp.where(own[:, None] & asked, entries, upper)

    upper = repeat_for(len(x), with_row, xp.zeros((len(x), len(x)), x.dtype))
    return xp.where(places >= places[:, None], upper, upper.T)


def _extrapolated(
    differences: Callable[[tuple[Array, Array], Array], Array], space: Space, x: Array, free: Array
) -> tuple[Array, Array]:
    """The Hessian by (2), and its error."""
    xp, all_free = namespace(x), free & free[:, None]
    shortest, longest = _SHORTEST_STEP * precision(x) * abs(x), xp.maximum(abs(x), space.unit)

    def over(steps: Array, wanted: Array) -> Array:
        # Two moves together stay within the bounds, and each is exact in floating point.
        low, high = ((x + (clip(space.box, x + 2 * h) - x) / 2) - x for h in (-steps, steps))
        return xp.where(wanted, differences((low, high), wanted), 0)

    def better(state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, old, tries = state
        curvatures = abs(xp.diagonal(over(old, xp.diag(free))))
        new = xp.minimum(_STEP / xp.sqrt(curvatures), _MOST_GROWTH * old)
        new = xp.where(xp.isfinite(curvatures), new, old / _MOST_GROWTH)
        new = xp.clip(new, shortest, _STEP * longest).astype(x.dtype)
        is_off = free & ((new > _SETTLED * old) | (_SETTLED * new < old))
        return is_off.any() & (tries + 1 < _MOST_TRIES), new, tries + 1

    first = xp.maximum(_FIRST_STEP * size_of(x, space.unit), shortest)
    state = xp.ones((), bool), first, xp.zeros((), "int32")
    steps = repeat_while(lambda state: state[0], better, state)[1]
    whole, half, quarter = (over(steps / parts, all_free) for parts in (1, 2, 4))
    coarse, fine = (4 * half - whole) / 3, (4 * quarter - half) / 3
    return fine, abs(fine - coarse) + abs(fine - fine.T)


def _root(
    hessian: Array, error: Array, slopes: Array, at: Evaluation, x: Array, unit: Array, held: Array
) -> tuple[Array, Array]:
    """R for the coordinates that are not `held`, and whether it has left no direction out.

    The column of a coordinate is NaN if that is held, or if its curvatures are not finite.
    """
    xp, diagonal = namespace(x), abs(namespace(x).diagonal(hessian))
    is_lost = ~held & ~xp.isfinite(xp.where(held, 0, hessian + hessian.T)).all(1)
    uncurved = ~(diagonal > _CLEAR * xp.diagonal(error)) | held | is_lost
    scale = xp.where(uncurved, unit, 1 / xp.sqrt(xp.where(uncurved, 1, diagonal)))

    def scaled(matrix: Array) -> Array:
        matrix = xp.where(uncurved | uncurved[:, None], 0, (matrix + matrix.T) / 2)
        return finite_or_zero(matrix * scale * scale[:, None])

    along = xp.diag(~held).astype(x.dtype)
    if at.constraints is not None:
        equal = at.constraints.lower >= at.constraints.upper
        along = tangent_projector(at.jacobian * scale, equal, held)
    # Across the constraints any curvature will do, and 1 is of the size of the others.
    across = xp.eye(len(x), dtype=x.dtype) - along
    curvatures, axes = xp.linalg.eigh(matmul(matmul(along, scaled(hessian)), along) + across)

    # Just off the floor of a level valley that bends, the slope shows as a curvature along it.
    bends = finite_or_zero(
        xp.where(uncurved, 0, abs(slopes) * scale**2 / xp.maximum(abs(x), scale))
    )
    errors = (abs(axes) * matmul(scaled(error), abs(axes))).sum(0) + matmul(bends, axes**2)
    is_clear = curvatures > _CLEAR * errors + resolution(x) * curvatures.max()
    root = xp.sqrt(xp.where(is_clear, curvatures, 0))[:, None] * axes.T
    root = xp.where(norm(root.T) > precision(x) ** 0.5, root / scale, 0)
    return xp.where(held | is_lost, xp.nan, root), is_clear.all()
