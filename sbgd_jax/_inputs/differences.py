"""Finite differences of second order that stay within bounds.

`scales` [4, d] are the lower and upper bounds, each coordinate's unit, and a first guess.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sbgd_jax._local.arrays import irregular

# A power of 1/3 is best for smooth functions, but would blur a kink by more than the test of a
# minimum allows.
_POWER = 0.42
_FLOOR = 2e-2  # Of a coordinate's unit. Nearer to 0 than this, its step shrinks no further.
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
    for index in np.flatnonzero(lower < upper):
        step, at, low, high = steps[index], x[index], lower[index], upper[index]
        a, b = _offsets(step, low - at, high - at)
        a, first = _slope(function, x, value, index, np.clip(at + a, low, high))
        # A guess can be far below its coordinate's scale, so that the step changes no residual.
        if len(value) > 1 and not first.any() and step < (usual := eps**_POWER * _FLOOR):
            b = _offsets(usual, low - at, high - at)[1]
            columns[index] = _slope(function, x, value, index, np.clip(at + b, low, high))[1]
            continue
        b, second = _slope(function, x, value, index, np.clip(at + b, low, high))
        both = first + (second - first) * (a / (a - b))
        # At the edge of the function's domain, one side has to do.
        one = np.where(np.isfinite(first), first, second)
        columns[index] = np.where(np.isfinite(both), both, one)
    return columns.T
