"""Finite differences of second order that stay within bounds.

`scales` [4, d] are the lower and upper bounds, each coordinate's unit, and a first guess.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sbgd_jax._runtime.arrays import finite_or_zero, irregular, norm

# A power of 1/3 is best for smooth functions, but would blur a kink by more than the test of a
# minimum allows.
_POWER = 0.42
_FLOOR = 2e-2  # Of a coordinate's unit. Nearer to 0 than this, its step shrinks no further.
_LOST = 0.7  # A power of the precision. A smaller relative change leaves a slope under 5 digits.
VALUES_EACH = 2  # For a coordinate.


def sizes(x: np.ndarray, unit: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """That of x, except near 0, and far outside the unit, where x may be an offset."""
    floor = _FLOOR * np.minimum(np.minimum(unit, 1), np.where(guess != 0, abs(guess), 1))
    size = np.maximum(abs(x), floor)
    return np.minimum(size, np.sqrt(size) * np.sqrt(unit))


def towards_room(x: np.ndarray, size: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """A move of about this size that stays within the bounds."""
    lower, upper = scales[:2]
    room = np.where(upper - x >= x - lower, upper - x, lower - x)
    return np.clip(room, -size, size) * abs(irregular(x))


def _steps(x: np.ndarray, unit: np.ndarray, guess: np.ndarray, eps: float) -> np.ndarray:
    return np.maximum(eps**_POWER * sizes(x, unit, guess), eps ** (2 / 3) * abs(x))


def _offsets(step: float, below: float, above: float) -> tuple[float, float]:
    """One to each side, or near a bound, both to the side that has more room."""
    if below <= -step and step <= above:
        return -step, step
    near = np.clip((above if above > -below else below) / 2, -step, step)
    return near, 2 * near


def _ends(x: np.ndarray, scales: np.ndarray, steps: np.ndarray, index: Any) -> np.ndarray:
    """The two places to which a coordinate moves."""
    at, low, high = x[index], scales[0, index], scales[1, index]
    return np.clip(at + np.array(_offsets(steps[index], low - at, high - at)), low, high)


def stencil(x: np.ndarray, scales: np.ndarray, eps: float) -> Iterator[np.ndarray]:
    """The points that `jacobian` will usually ask for, in their order."""
    steps = _steps(x, scales[2], scales[3], eps)
    for side in (0, 1):
        for index in np.flatnonzero(scales[0] < scales[1]):
            yield np.where(np.arange(len(x)) == index, _ends(x, scales, steps, index)[side], x)


def _lengthened(
    steps: np.ndarray, slopes: np.ndarray, x: np.ndarray, value: np.ndarray, eps: float
) -> np.ndarray:
    """A guess can be far below its coordinate's scale, so that a step is lost in rounding.

    The longer one changes the values by the root of the precision, relative to their terms.
    """
    sizes = norm(finite_or_zero(slopes))
    terms = norm(value) + sizes @ abs(x)
    longer = np.minimum(eps**0.5 * terms / sizes, eps**_POWER * _FLOOR)
    return np.where(sizes * steps < eps**_LOST * terms, np.fmax(longer, steps), steps)


def _slope(
    function: Callable[..., np.ndarray], x: np.ndarray, value: np.ndarray, index: Any, end: float
) -> tuple[float, np.ndarray]:
    """The step of one coordinate to `end`, as it is rounded, and the slope over it."""
    beside, step = x.copy(), end - x[index]
    beside[index] = end
    return step, (function(beside) - value) / step


def jacobian(
    function: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    value: np.ndarray,
    scales: np.ndarray,
    eps: float,
) -> np.ndarray:
    """[k, d], from the `value` [k] at x and two more for each coordinate that can move.

    `eps` is the relative noise in the values.
    """
    lower, upper, unit, guess = scales
    steps, columns = _steps(x, unit, guess, eps), np.zeros((len(x), len(value)))
    moves, free = np.zeros(len(x)), np.flatnonzero(lower < upper)
    for index in free:
        end = _ends(x, scales, steps, index)[0]
        moves[index], columns[index] = _slope(function, x, value, index, end)
    # A single value is rightly level at its minimum.
    longer = _lengthened(steps, columns, x, value, eps) if len(value) > 1 else steps
    for index in free:
        a, first = moves[index], columns[index]
        b, second = _slope(function, x, value, index, _ends(x, scales, longer, index)[1])
        both = second if longer[index] > steps[index] else first + (second - first) * (a / (a - b))
        # At the edge of the function's domain, one side has to do.
        one = np.where(np.isfinite(first), first, second)
        columns[index] = np.where(np.isfinite(both), both, one)
    return columns.T
