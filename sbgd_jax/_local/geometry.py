"""Bounds, and the tolerances by which points and values count as equal."""

import functools
from typing import Any, TypeAlias

import jax.numpy as jnp

from sbgd_jax._runtime.arrays import Array, dot, finite_or_zero, matvec, namespace

Box: TypeAlias = tuple[Array, ...] | None  # The lower and the upper bounds, if there are any.


def clip(box: Box, x: Array) -> Array:
    """The nearest point of the box."""
    xp = namespace(x)
    return x if box is None else xp.minimum(xp.maximum(x, box[0]), box[1])


def pinned(box: Box, which: Array, x: Array) -> tuple[Array, Array]:
    """The box with some coordinates held where they are in x."""
    assert box is not None
    return namespace(x).where(which, x, box[0]), namespace(x).where(which, x, box[1])


def blocked(box: Box, x: Array, uphill: Array) -> Array:
    """The coordinates in which the box stops a move against `uphill`, or a NaN slope meets it."""
    if box is None:
        return namespace(x).zeros(x.shape, bool)
    return ((x <= box[0]) & ~(uphill < 0)) | ((x >= box[1]) & ~(uphill > 0))


def reach(box: tuple[Array, ...], x: Array, direction: Array) -> Array:
    """The step to the first bound, and a little further, so that clipping lands exactly on it."""
    xp = namespace(x)
    steps = xp.where(
        direction != 0, (xp.where(direction > 0, box[1], box[0]) - x) / direction, xp.inf
    )
    return steps.min(-1) * (1 + 2 * xp.finfo(x.dtype).eps)


ROUNDINGS = 4  # A short computation errs by about this many times the precision.
# A converged descent has this share of the digits of its value, and of its point in units.
DIGITS = 0.75
SAME_POINT = 1e-3  # In units, in every coordinate.
_FEASIBLE_DIGITS = 0.7  # A constraint holds if its terms cancel to this share of their digits.
_SMALLEST_SIZE = 1e-4  # In units. A coordinate nearer to 0 is as uncertain as one of this size.


@functools.cache
def _precision(*dtypes: Any) -> float:
    return max(float(jnp.finfo(dtype).eps) for dtype in dtypes)


def precision(*arrays: Array) -> float:
    """The machine epsilon of the coarsest."""
    return _precision(*(array.dtype for array in arrays))


def integer_limit(dtype: Any) -> float:
    """From this size on, a float cannot tell an integer from the next."""
    return 2 / _precision(dtype)


def rounding(value: Array, slopes: Array, x: Array) -> Array:
    """The noise level of a value: its own rounding, and that of x times its slopes.

    Terms that cancel inside the function can make it larger. The test of a minimum measures that.
    """
    return precision(value, x) * (ROUNDINGS * abs(finite_or_zero(value)) + dot(abs(slopes), abs(x)))


def is_near(x: Array, y: Array, distance: Array) -> Array:
    """Whether they differ by at most a distance in each coordinate, beyond rounding."""
    return (abs(y - x) <= distance + ROUNDINGS * precision(x) * abs(x)).all(-1)


def tolerated_violations(jacobian: Array, x: Array, unit: Array, box: Box) -> Array:
    """How far each constraint may be violated at a point that counts as feasible."""
    xp, least = namespace(x), _SMALLEST_SIZE * unit
    if box is not None:  # A bound is exact, and a slope beside it may be as steep as a root's.
        least = xp.minimum(least, xp.minimum(x - box[0], box[1] - x))
    return precision(x) ** _FEASIBLE_DIGITS * matvec(abs(jacobian), xp.maximum(abs(x), least))
