"""What a polish is given, and what it carries from turn to turn."""

from typing import NamedTuple

from sbgd_jax._descent.backend import Array
from sbgd_jax._descent.line import Line, Point

# How it has ended. SHORT: the point is no minimum, or lies at an edge where none can be shown.
GOING, MINIMUM, SHORT, UNBOUNDED, BAD_GRADIENT = range(5)


class Bar(NamedTuple):
    """What the point is held to. Zeros for `near` and `gain` ask for all the precision there is."""

    unit: Array  # [d], a guess at each coordinate's scale.
    home: Array  # [d], where the optimizer began.
    near: Array = 0.0  # [d]. A lower point beyond this distance is clearly lower,
    gain: Array = 0.0  # and so is one that gains this much, or a share of the objective's scale.
    finishes: Array = True  # Whether to go on to the minimum after finding one.


class Round(NamedTuple):
    """A descent from the best point."""

    start: Point  # Its height is +inf until it has been evaluated.
    record: Array  # The best height before.
    kicked: Array  # Whether it began beside the best point, and not on it.
    retreats: Array  # Whether it began at home, only to see how the way to a plateau goes.
    number: Array
    idle: Array  # Turns since a real gain. One that is lost in rounding counts five times.


class Evidence(NamedTuple):
    """How the descent compares with its origin."""

    rise: Array  # At the probe,
    span: Array  # which is this far away.
    near_gain: Array  # The most that is to be had near the origin.
    lower: Array  # Whether something was clearly lower.
    flat: Array  # Whether a coordinate has no slope beside the best point either.
    fading: Array  # High while steps keep their length and gain ever less, as to an asymptote.
    length: Array  # Of the last step taken,
    fall: Array  # and its promise.


class Polish(NamedTuple):
    origin: Point
    best: Point
    line: Line
    round: Round
    evidence: Evidence
    turns: Array
    end: Array
