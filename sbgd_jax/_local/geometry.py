"""Bounds, and when two values are equal, two points are the same, or a constraint is met."""

import functools
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from sbgd_jax._runtime.arrays import Array, dot, finite_or_zero, matvec, namespace

Box: TypeAlias = tuple[Array, ...] | None  # The lower and the upper bounds, if there are any.

ROUNDINGS = 4  # A short computation errs by about this many times the precision.
DIGITS = 0.75  # A converged descent has this share of the digits of its value, and of x in units.
SAME_POINT = 1e-3  # Points within this many units in every coordinate stand for one minimum.
_FEASIBLE_DIGITS = 0.7  # A constraint holds if its terms cancel to this share of their digits.
_SMALLEST_SIZE = 1e-4  # A coordinate below this many units is as uncertain as one of that size.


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
    ahead = xp.where(direction > 0, box[1], box[0])
    steps = xp.where(direction != 0, (ahead - x) / direction, xp.inf)
    return steps.min(-1) * (1 + 2 * xp.finfo(x.dtype).eps)


@functools.cache
def _precision(*dtypes: np.dtype) -> float:
    return max(float(jnp.finfo(dtype).eps) for dtype in dtypes)


def precision(*arrays: Array) -> float:
    """The machine epsilon of the array with the fewest digits."""
    return _precision(*(array.dtype for array in arrays))


def integer_limit(dtype: np.dtype) -> float:
    """From this size on, a float cannot tell an integer from the next."""
    return 2 / _precision(dtype)


def rounding(value: Array, slopes: Array, x: Array) -> Array:
    """The noise level of a value: its own rounding, and that of x times its slopes.

    Terms that cancel inside the function can make it larger. The test of a minimum measures that.
    """
    return precision(value, x) * (ROUNDINGS * abs(finite_or_zero(value)) + dot(abs(slopes), abs(x)))


def is_near(x: Array, y: Array, distance: Array) -> Array:
    """Whether x and y differ by at most a distance in each coordinate, beyond rounding."""
    return (abs(y - x) <= distance + ROUNDINGS * precision(x) * abs(x)).all(-1)


def pull(box: Box, x: Array, unit: Array, gradient: Array) -> Array:
    """The steepest slope by the logarithm of a coordinate's distance from an edge that it is near.

    An edge is a bound or 0. At a minimum this slope is 0, however near the edge that lies.
    """
    xp, distance = namespace(x), abs(x)
    if box is not None:
        distance = xp.minimum(distance, xp.minimum(x - box[0], box[1] - x))
    is_close = (distance > 0) & (distance < precision(x) ** 0.5 * unit)
    return xp.where(is_close, distance * abs(gradient), 0).max(-1)


def tolerated_violations(jacobian: Array, x: Array, unit: Array, box: Box) -> Array:
    """How far each constraint may be violated at a point that counts as feasible."""
    xp, least = namespace(x), _SMALLEST_SIZE * unit
    if box is not None:  # A bound is exact, and a slope beside it may be as steep as a root's.
        least = xp.minimum(least, xp.minimum(x - box[0], box[1] - x))
    return precision(x) ** _FEASIBLE_DIGITS * matvec(abs(jacobian), xp.maximum(abs(x), least))
