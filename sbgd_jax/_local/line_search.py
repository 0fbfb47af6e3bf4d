"""A line search for the weak Wolfe conditions, one trial at a time.

With phi(t) the value at step t along a direction, a step is accepted if

    phi(t) - phi(0) < ARMIJO t phi'(0),                                                       (1)

and then becomes the line's origin. The search is finished if also

    phi'(t) >= CURVATURE phi'(0).                                                             (2)

The step grows until one is rejected. After a rejection it goes to the minimum of the parabola
through phi(0), phi'(0) and phi(t), and after an acceptance it halves what is left of the bracket.
Unlike the strong conditions, these can be met across a kink.

Reference: A. S. Lewis and M. L. Overton, "Nonsmooth optimization via quasi-Newton methods",
Mathematical Programming 141 (2013), section 4.
"""

from typing import NamedTuple

from sbgd_jax._runtime.arrays import Array, barrier, namespace

ARMIJO, CURVATURE = 1e-4, 0.9  # The usual values: Nocedal and Wright, section 3.1.
EXPANSION = 4  # As in Moré and Thuente's search. A step to no finite value shrinks by it.
SHORTEST = 0.01  # The least share of a rejected step to try. At a wall the parabola's vanishes.


class Line(NamedTuple):
    step: Array  # The trial's t.
    slope: Array  # phi'(0)
    end: Array  # The bracket's far end; +inf if there is none yet.
    moved: Array  # Whether a step has been accepted.


class Outcome(NamedTuple):
    accepted: Array  # By (1).
    curved: Array  # By (2).
    finished: Array
    failed: Array  # No step above the resolution is accepted.
    across: Array  # The trial is rejected and slopes up, and shows the curvature near the origin.


def begin(step: Array, slope: Array, longest: Array) -> Line:
    return Line(step, slope, longest, namespace(step).zeros(step.shape, bool))


def resolution(direction: Array, finest: Array) -> Array:
    """The shortest step that moves a coordinate by its `finest`."""
    return 1 / (abs(direction) / finest).max(-1)


def tell(line: Line, rise: Array, slope: Array, least: Array) -> tuple[Line, Outcome]:
    """Take in phi(t) - phi(0) and phi'(t). A rise that is not finite is a rejection."""
    xp, linear = namespace(rise), line.step * line.slope
    finite = xp.isfinite(rise)
    accepted = barrier(finite & (rise < ARMIJO * linear))
    curved = finite & (slope >= CURVATURE * line.slope)

    share = xp.minimum(xp.fmax(linear / (2 * (linear - rise)), SHORTEST), 0.5)
    shorter = line.step * xp.where(finite, share, 1 / EXPANSION)
    end = xp.where(accepted, line.end - line.step, line.step)
    # A search fails on a rejected trial, whose gradient still shows what is in the way.
    onward = xp.where(end > 2 * least, end / 2, end)
    onward = xp.where(end < xp.inf, onward, EXPANSION * line.step)

    finished, failed = accepted & (curved | (end <= 0)), ~accepted & ~(shorter > least)
    across = finite & ~accepted & ((line.moved & (slope > 0)) | (failed & curved))
    step, slope = xp.where(accepted, onward, shorter), xp.where(accepted, slope, line.slope)
    outcome = Outcome(accepted, curved, finished, failed, across)
    return Line(step, slope, end, line.moved | accepted), barrier(outcome)
