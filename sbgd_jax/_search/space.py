"""Where the search moves. Steps are in units of the spread, or of its logarithm."""

from typing import Any, NamedTuple

from sbgd_jax._descent.backend import Array
from sbgd_jax._descent.box import clip

# Positive bounds this many times apart are searched on a log scale too.
_DECADE = 10
_LOG_SHARE = 0.7


class Space(NamedTuple):
    """Columns [d, 1]. The last three are None if no coordinate can be on a log scale."""

    x0: Array
    lower: Array  # None, as is `upper`, without bounds.
    upper: Array
    middle: Array  # Of the region of starts.
    unit: Array  # Half its width.
    free: Array  # 1, or 0 where it has no width, so that only descent moves the coordinate.
    spans: Array = None  # Whether a coordinate spans decades.
    log_middle: Array = None
    log_unit: Array = None

    @property
    def box(self) -> Any:
        return None if self.lower is None else (self.lower, self.upper)


def spans_decades(low: Array, high: Array, lower: Array) -> Array:
    """Which coordinates of a region are worth a log scale."""
    return (lower > 0) & (high / _DECADE >= low)


def new_space(xp: Any, region: tuple[Array, ...], box: Any, logs: bool) -> Space:
    """The space for flat (x0, low, high) and (lower, upper)."""
    x0, low, high = (side[:, None] for side in region)
    lower, upper = (None, None) if box is None else (side[:, None] for side in box)
    reach = high / 2 - low / 2
    unit, free = xp.where(reach > 0, reach, 1), (reach > 0).astype(x0.dtype)
    space = Space(x0, lower, upper, high / 2 + low / 2, unit, free)
    if not logs:
        return space
    spans = spans_decades(low, high, lower)
    low, high = xp.where(spans, low, 1), xp.where(spans, high, _DECADE)
    middle, unit = xp.sqrt(low) * xp.sqrt(high), (xp.log(high) - xp.log(low)) / 2
    return space._replace(spans=spans, log_middle=middle, log_unit=unit)


def chooses_log(coin: Array) -> Array:
    """Whether an agent uses the log scale, where there is one."""
    return coin < _LOG_SHARE


def _free_move(xp: Any, space: Space, x: Array, step: Array, log: Array) -> Array:
    moved = x + step * space.unit
    if space.spans is None:
        return moved
    return xp.where(space.spans & log, x * xp.exp(step * space.log_unit), moved)


def move(xp: Any, space: Space, x: Array, step: Array, log: Array) -> Array:
    """The points after a step, which ends at a bound."""
    return clip(xp, space.box, _free_move(xp, space, x, step, log).astype(space.x0.dtype))


def jump(xp: Any, space: Space, x: Array, step: Array, log: Array) -> Array:
    """The points after a step that bounces off the bounds, where random ones would else pile up."""
    end = move(xp, space, x, step, log)
    if space.lower is None:
        return end
    back = offset(xp, space, x, end, log) - step
    bounces = (end <= space.lower) | (end >= space.upper)
    return move(xp, space, end, xp.where(bounces, back, 0), log)


def offset(xp: Any, space: Space, x: Array, y: Array, log: Array) -> Array:
    """The step from x to y."""
    step = (y - x) / space.unit
    if space.spans is None:
        return step
    ratio = xp.where(space.spans, y, 1) / xp.where(space.spans, x, 1)
    return xp.where(space.spans & log, xp.log(ratio) / space.log_unit, step)


def stretch(xp: Any, space: Space, x: Array, log: Array) -> Array:
    """How far x moves for a unit of step."""
    if space.spans is None:
        return space.unit
    return xp.where(space.spans & log, x * space.log_unit, space.unit)


def scatter(xp: Any, space: Space, shares: Array, log: Array) -> Array:
    """Points of the region of starts, from numbers in [0, 1]."""
    middle = space.middle
    if space.spans is not None:
        middle = xp.where(space.spans & log, space.log_middle, middle)
    return move(xp, space, middle, (2 * shares - 1) * space.free, log)


def distance(xp: Any, space: Space, x: Array, y: Array, blur: float = 0) -> Array:
    """The largest gap in any coordinate, on the finer scale, beyond x's rounding and `blur`."""
    unit = (
        space.unit if space.spans is None else xp.minimum(stretch(xp, space, x, True), space.unit)
    )
    return ((abs(y - x) - (8 * float(xp.finfo(x.dtype).eps) + blur) * abs(x)) / unit).max(-2)
