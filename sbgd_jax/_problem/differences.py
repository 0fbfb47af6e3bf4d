"""Finite differences that stay within the bounds (Nocedal and Wright, section 8.1).

Each coordinate i moves to an end x + h e_i, and the slope over that step is

    s(h) = (f(x + h e_i) - f(x)) / h.                                                         (1)

`forward_ends` are for one such step, with h the root of the precision times x's size. That is good
enough to explore with. `jacobian` takes two steps a and b, and extrapolates their slopes to 0:

    s(0) = s(a) + (s(b) - s(a)) a / (a - b).                                                  (2)

With b = -a this is the central difference. Beside a bound b = 2 a, which is of second order too.

`scales` [4, d] are the lower and upper bounds, each coordinate's unit, and a first guess.
"""

from collections.abc import Callable

import numpy as np

from sbgd_jax._local.geometry import Box, clip
from sbgd_jax._runtime.arrays import Array, finite_or_zero, irregular, namespace, norm

# A power of 1/3 is best for smooth functions, but would blur a kink by more than the test of a
# minimum allows.
_POWER = 0.42
_FLOOR = 2e-2  # Of a coordinate's unit. Nearer to 0 than this, its step shrinks no further.
_LOST = 0.7  # A power of the precision. A smaller relative change leaves a slope under 5 digits.
VALUES_EACH = 2  # For a coordinate.


def moved(x: Array, ends: Array, which: Array) -> Array:
    """x with the coordinate `which` at its end. A column of indices gives a point for each."""
    xp = namespace(x)
    return xp.where(xp.arange(x.shape[-1]) == which, ends, x)


def slopes(here: Array, there: Array, steps: Array) -> Array:
    """[..., d, k], equation (1) for the values [..., k] at x and [..., d, k] at the ends."""
    return (there - here[..., None, :]) / steps[..., None]


def forward_ends(x: Array, box: Box, unit: Array, eps: float) -> Array:
    """An end above x, or below it if a bound is in the way. `eps` is the values' relative noise."""
    xp = namespace(x)
    step = eps**0.5 * xp.maximum(abs(x), xp.minimum(unit, 1))
    if box is None:
        return x + step
    forth = (x + step <= box[1]) | (box[1] - x > x - box[0])
    return clip(box, xp.where(forth, x + step, x - step))


def jacobian(
    function: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    value: np.ndarray,
    scales: np.ndarray,
    eps: float,
) -> np.ndarray:
    """[k, d], from the `value` [k] at x and two more for each coordinate that can move."""
    free, steps = np.flatnonzero(scales[0] < scales[1]), _steps(x, scales, eps)

    def slopes_to(ends: np.ndarray) -> np.ndarray:
        there, found = np.empty((len(free), len(value))), np.zeros((len(x), len(value)))
        for place, index in enumerate(free):
            there[place] = function(moved(x, ends, index))
        found[free] = slopes(value, there, (ends - x)[free])
        return found

    first = slopes_to(near := _two_ends(x, scales, steps)[0])
    # A single value is rightly level at its minimum, so its steps are never lengthened.
    longer = _lengthened(steps, first, x, value, eps) if len(value) > 1 else steps
    second = slopes_to(far := _two_ends(x, scales, longer)[1])
    a, b = (near - x)[:, None], (far - x)[:, None]
    both = np.where((longer > steps)[:, None], second, first + (second - first) * (a / (a - b)))
    # At the edge of the function's domain, one side has to do.
    return np.where(np.isfinite(both), both, np.where(np.isfinite(first), first, second)).T


def points_of_jacobian(x: np.ndarray, scales: np.ndarray, eps: float) -> list[np.ndarray]:
    """The points that `jacobian` will usually ask for, in their order."""
    free, steps = np.flatnonzero(scales[0] < scales[1]), _steps(x, scales, eps)
    return [moved(x, ends, index) for ends in _two_ends(x, scales, steps) for index in free]


def sizes(x: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The length by which each coordinate's steps are measured, which is usually |x|.

    Near 0 it has a floor. Far outside its unit x may be an offset, such as a date, and the length
    is then the geometric mean of |x| and the unit.
    """
    unit, guess = scales[2:]
    floor = _FLOOR * np.minimum(np.minimum(unit, 1), np.where(guess != 0, abs(guess), 1))
    size = np.maximum(abs(x), floor)
    return np.minimum(size, np.sqrt(size) * np.sqrt(unit))


def towards_room(x: np.ndarray, size: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """A move of about this size that stays within the bounds."""
    lower, upper = scales[:2]
    room = np.where(upper - x >= x - lower, upper - x, lower - x)
    return np.clip(room, -size, size) * abs(irregular(x))


def _steps(x: np.ndarray, scales: np.ndarray, eps: float) -> np.ndarray:
    return np.maximum(eps**_POWER * sizes(x, scales), eps ** (2 / 3) * abs(x))


def _two_ends(x: np.ndarray, scales: np.ndarray, steps: np.ndarray) -> list[np.ndarray]:
    """One to each side of x, or near a bound, both to the side that has more room."""
    below, above = scales[:2] - x
    has_room = (below <= -steps) & (steps <= above)
    near = clip((-steps, steps), np.where(above > -below, above, below) / 2)
    moves = np.where(has_room, -steps, near), np.where(has_room, steps, 2 * near)
    return [clip((scales[0], scales[1]), x + move) for move in moves]


def _lengthened(
    steps: np.ndarray, columns: np.ndarray, x: np.ndarray, value: np.ndarray, eps: float
) -> np.ndarray:
    """A guess can be far below its coordinate's scale, so that a step is lost in rounding.

    The longer one changes the values by the root of the precision, relative to their terms.
    """
    sizes = norm(finite_or_zero(columns))
    terms = norm(value) + sizes @ abs(x)
    longer = np.minimum(eps**0.5 * terms / sizes, eps**_POWER * _FLOOR)
    return np.where(sizes * steps < eps**_LOST * terms, np.fmax(longer, steps), steps)
