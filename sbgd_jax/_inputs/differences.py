"""Finite differences of second order that stay within bounds."""

from collections.abc import Callable

import numpy as np

# A power of 1/3 is best for smooth functions, but would blur a kink by more than the test of a
# minimum allows.
_POWER = 0.42
_FLOOR = 2e-2  # Of a coordinate's unit. Nearer to 0 than this, its step shrinks no further.
VALUES_EACH = 2  # For a coordinate.


def _steps(x: np.ndarray, unit: np.ndarray, guess: np.ndarray, eps: float) -> np.ndarray:
    """Relative to x, except near 0, and far outside the unit, where x may be an offset."""
    floor = _FLOOR * np.minimum(np.minimum(unit, 1), np.where(guess != 0, abs(guess), 1))
    size = np.maximum(abs(x), floor)
    size = np.minimum(size, np.sqrt(size) * np.sqrt(unit))
    return np.maximum(eps**_POWER * size, eps ** (2 / 3) * abs(x))


def jacobian(
    function: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    value: np.ndarray,
    scales: np.ndarray,
    eps: float,
) -> np.ndarray:
    """[k, d], from the `value` [k] at x and two more for each coordinate that can move.

    `scales` [4, d] are the lower and upper bounds, the units and a first guess.
    """
    lower, upper, unit, guess = scales
    steps, columns = _steps(x, unit, guess, eps), np.zeros((len(x), len(value)))
    for index in np.flatnonzero(lower < upper):
        step, at, low, high = steps[index], x[index], lower[index], upper[index]
        ends = np.array([at - step, at + step])
        if ends[0] < low or ends[1] > high:  # Both go on the side that has more room.
            room = high - at if high - at > at - low else low - at
            ends = np.clip(at + np.clip(room / 2, -step, step) * np.array([1, 2]), low, high)
        slopes = []
        for end in ends:
            beside = x.copy()
            beside[index] = end
            slopes.append((function(beside) - value) / (end - at))
        (a, b), (first, second) = ends - at, slopes
        both = first + (second - first) * (a / (a - b))
        # At the edge of the function's domain, one side has to do.
        one = np.where(np.isfinite(first), first, second)
        columns[index] = np.where(np.isfinite(both), both, one)
    return columns.T
