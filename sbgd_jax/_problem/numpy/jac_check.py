"""Whether a given Jacobian belongs to the values.

By the mean value theorem, f(x + s) - f(x) lies between J(x) s and J(x + s) s, unless the slope
turns on the way. That needs no step so short that curvature vanishes, and it holds across a kink.
A Jacobian is wrong if two different steps both break it by more than the noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sbgd_jax._problem.differences import sizes
from sbgd_jax._problem.numpy import noise
from sbgd_jax._runtime.arrays import irregular

_MOST_GROUPS = 8  # With more coordinates than this, several move together.
_STEP = 1e-4  # Of x's size.
_SLACK = 0.01  # Of the change. A user's own differences are better than this.
_SIGMAS = 10
MOST_CALLS = 1 + 2 * _MOST_GROUPS

_Both = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Contradiction(NamedTuple):
    coordinates: np.ndarray
    row: int
    by_values: float  # The slope of that row, as those coordinates move.
    by_jac: float


def contradiction(
    both: _Both, x: np.ndarray, scales: np.ndarray, eps: float
) -> Contradiction | None:
    """The first that there is near x. `both` gives the values [k] and their Jacobian [k, d]."""
    lower, upper = scales[:2]
    value, jacobian = both(x)
    reach = sizes(x, scales) * abs(irregular(x))

    def among(members: np.ndarray, level: noise.Noise) -> Contradiction | None:
        relative = max(eps, level.relative)
        step = np.zeros_like(x)
        step[members] = max(_STEP, relative ** (1 / 3)) * reach[members]
        forth, back = np.minimum(step, upper - x), -np.minimum(step, x - lower)
        # Beside a bound, both steps go to the side that has room.
        longer = np.where(forth >= -back, forth, back)
        other = np.where(forth == -back, back, longer / 2)
        doubt = _SIGMAS * (relative * (abs(value) + abs(jacobian) @ abs(x)) + level.absolute)
        excess = np.full(len(value), np.inf)
        for move in (other, longer):
            there, slopes = both(end := np.clip(x + move, lower, upper))
            change, ends = there - value, np.array([jacobian @ (end - x), slopes @ (end - x)])
            outside = np.maximum(ends.min(0) - change, change - ends.max(0))
            excess = np.minimum(excess, outside - _SLACK * abs(change) - doubt)
        if not (excess > 0).any():
            return None
        row, length = int(np.nanargmax(excess)), longer[members[0]]
        return Contradiction(members, row, change[row] / length, ends[:, row].mean() / length)

    free, level = np.flatnonzero(lower < upper), None
    for first in range(min(len(free), _MOST_GROUPS)):
        members = free[first::_MOST_GROUPS]
        found = among(members, level or noise.Noise(0.0, 0.0))
        if found and level is None:  # Before jac is blamed, the noise is measured.
            level = noise.measure(lambda points: [both(at)[0] for at in points], x, scales)
            found = among(members, level)
        if found:
            return found
    return None
