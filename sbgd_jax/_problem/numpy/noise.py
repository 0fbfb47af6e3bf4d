"""The noise in a function's values, whatever their dtype says.

Along a very short line a smooth function is a cubic, so what a cubic leaves unexplained is noise.
Detail that is too fine for the line looks the same. But that grows when the line is made longer,
and noise does not, so a level counts only when two lengths agree on it.

Reference: J. J. Moré and S. M. Wild, "Estimating computational noise", SIAM J. Scientific Computing
33 (2011). Their points are evenly spaced, and can fall in step with the rounding. Ours are not.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sbgd_jax._problem.differences import sizes, towards_room

_PLACES = np.log([2, 3, 5, 7, 11, 13, 17, 19]) / np.log(19)  # No two are in a rational ratio.
_DEGREE = 3
_LENGTHS = (1e-5, 3e-4, 1e-2)  # Of the line, as shares of x's size.
_OFFSET = 1e-2  # Of x's size. A first guess is often a special point, such as a kink.
_AWAY = 0.5  # In units.
_AGREE = 10  # Two levels agree within this factor, and a clear slope is this many times the noise.
_NEGLIGIBLE = 1e-11  # Steps that are made for float64 still leave 4 digits of a slope.
FEWEST_CALLS, MOST_CALLS = len(_PLACES), len(_PLACES) * len(_LENGTHS)


class Noise(NamedTuple):
    relative: float  # To the size of the function's terms; 0 if it is negligible or not known.
    absolute: np.ndarray | float  # [k], the standard deviation of each value.


def typical(x: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """x with its zeros moved. At 0 a model often vanishes, and its noise with it."""
    return np.where(x == 0, _AWAY * towards_room(x, np.minimum(scales[2], 1), scales), x)


def measure(function: Callable[[np.ndarray], Any], x: np.ndarray, scales: np.ndarray) -> Noise:
    """Near x and within the bounds. It gives up at a value that is not finite.

    `function` gives the values [n, k] at points [n, d].
    """
    unit = scales[2]
    size = np.minimum(sizes(x, scales), unit)
    direction = towards_room(x, size, scales)
    # Terms that are proportional to x round as x does, however small its unit.
    reach = np.max(abs(x) / size, initial=1)
    powers = np.vander(_PLACES, _DEGREE + 1)
    last = np.inf
    for length in _LENGTHS:
        values = np.array(function(x + (_OFFSET + length * _PLACES[:, None]) * direction))
        if not np.isfinite(values).all():
            break
        changes = values - values[0]
        unexplained = changes - powers @ np.linalg.lstsq(powers, changes)[0]
        each = np.sqrt((unexplained**2).sum(0) / (len(_PLACES) - _DEGREE - 1))
        level, change = np.linalg.norm(each), np.linalg.norm(changes[-1])
        relative = level / (np.linalg.norm(values[0]) + reach * change / length)
        if change > _AGREE * level and relative < _NEGLIGIBLE:
            return Noise(0.0, each)
        if change > _AGREE * level and last / _AGREE < level < _AGREE * last:
            # A power of ten, so that like functions share their compiled programs.
            return Noise(10 ** np.ceil(np.log10(relative)), each)
        last = float(level)
    return Noise(0.0, 0.0)
