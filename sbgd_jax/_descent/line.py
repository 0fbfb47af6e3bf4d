"""One step of the polish: what a trial shows, and the next trial.

A trial teaches the metric whether it is accepted or not, which is how a descent finds its way
along a kink. Every rule compares like with like, so none has a unit.
"""

from typing import Any, NamedTuple

from sbgd_jax._descent import metric as metrics
from sbgd_jax._descent.backend import Array, Backend
from sbgd_jax._descent.box import blocked, clip

FIRST_RADIUS = 3e-4  # In units.
# A step's share of the way to the line's minimum. Under the first it shows no curvature, and what
# it shows beyond the second may belong to another part of the landscape.
_TOO_SHORT, _TOO_LONG = 0.03, 30
_GROWTH = 16
_LEVEL = 0.03  # In units.


class Point(NamedTuple):
    x: Array
    height: Array


class Line(NamedTuple):
    """Where the descent stands, and what it tries next."""

    at: Point
    gradient: Array  # As given, with any NaN.
    trial: Array
    free: Array  # The coordinates that the step may change. No bound lets go of one in a round.
    metric: Any
    unit: Array
    radius: Array  # The longest step, in units.
    capped: Array  # Whether it, or a bound, has cut the trial short.
    shrunk: Array  # Whether it has been reduced since the metric last learnt,
    walled: Array  # and for a value that is not finite.
    sign: Array  # -1 while it steps up the gradient, which the values have contradicted.


class Step(NamedTuple):
    """What a trial has shown."""

    accepted: Array
    grows: Array  # It was too short to show any curvature.
    gain: Array
    fall: Array  # The gain that the gradient promised.
    share: Array  # Of the way to the line's minimum, by the change of slope.
    parabola: Array  # Whether values and slopes fit one.
    length: Array  # In units.
    grain: Array  # How much of the gain is the rounding of x,
    noise: Array  # and of x and the value.


def new_line(xp: Any, at: Point, trial: Array, unit: Array) -> Line:
    """A line that waits for its first gradient."""
    x, one, no = at.x, xp.ones((), at.x.dtype), xp.zeros((), bool)
    free, metric = xp.ones(len(x), bool), metrics.blank(xp, x)
    return Line(
        at, xp.zeros_like(x), trial, free, metric, unit, one * FIRST_RADIUS, no, no, no, one
    )


def noise_of(xp: Any, point: Point) -> Array:
    """Heights that differ by this much may differ by rounding alone."""
    return 4 * max(float(xp.finfo(part.dtype).eps) for part in point) * abs(point.height)


def pull_of(xp: Any, box: Any, line: Line) -> tuple[Array, Array]:
    """The gradient where it can be followed, and those coordinates."""
    usable = xp.isfinite(line.gradient) & ~blocked(xp, box, line.at.x, line.gradient)
    return xp.where(usable, line.gradient, 0), usable


def take_in(
    ops: Backend, box: Any, line: Line, value: Array, gradient: Array, ceiling: Array, on: Array
) -> tuple[Line, Step]:
    """Accept or reject the trial, if it is a step (`on`). Rounding may not lead above `ceiling`."""
    xp, x, finite = ops.xp, line.at.x, ops.xp.isfinite(value)
    pull, s = pull_of(xp, box, line)[0], xp.where(on, line.trial - x, 0)
    y = line.sign * xp.where(line.free & xp.isfinite(gradient), gradient - pull, 0)
    fall, sy, length = -line.sign * (pull * s).sum(), (s * y).sum(), (abs(s) / line.unit).max()
    eps = float(xp.finfo(x.dtype).eps)
    here, there = (
        eps * xp.where(s != 0, abs(part), 0).sum()
        for part in (x * pull, line.trial * (pull + line.sign * y))
    )
    grain = here + there
    lands = ((s != 0) & blocked(xp, box, line.trial, -s)).any()  # It can go no further.
    curved = (sy > xp.where(lands, 1e-6, _TOO_SHORT) * fall) & (sy > grain) & (sy < xp.inf)
    share = xp.where(curved, sy / xp.where(curved, xp.maximum(fall, sy / 1e6), 1), 0)
    gain = line.at.height - xp.where(finite, value, line.at.height)
    noise = noise_of(xp, line.at) + grain

    # Where rounding hides the gain, the slopes at both ends still tell it.
    level = (
        (abs(gain) <= noise) & (line.at.height - gain <= ceiling + noise) & (fall <= 4 * noise + sy)
    )
    accepted = on & finite & xp.where(level, ((fall > grain) & (share < 2)) | lands, gain > 0)
    accepted = ops.once(accepted)
    learns = ops.once(on & finite & curved & (accepted | (share > 1)))
    # Along the floor of a level valley the slopes cancel, however far the step goes.
    slopes = abs(pull * s).sum()
    futile = on & finite & level & ~accepted & ~curved & (length > _LEVEL) & (slopes > 1e3 * grain)
    futile = ops.once(futile & (abs(fall) <= grain + 30 * eps * slopes))
    fails = on & ~accepted & ~learns & ~futile
    # A straight line that does not fall may be lost in noise, so it gets longer steps first.
    straight = (abs(sy) <= xp.maximum(_TOO_SHORT * fall, grain)) & ~xp.isinf(gradient * s).any()
    lost = fails & finite & straight & ~line.shrunk & ((length < 1) | level)
    lost = ops.once(lost)
    grows, shrinks = (accepted & ~learns) | lost, fails & ~lost
    # Both ends slope down, yet the value rose as it should have fallen, and nothing has fallen yet.
    mirrored = shrinks & (sy < fall / 2) & (line.at.height >= ceiling - noise)
    mirrored &= (-gain > xp.maximum(2 * noise, fall / 30)) & (
        -gain < 30 * (fall - xp.minimum(sy, 0))
    )

    radius = xp.where(accepted & (share < 0.5), xp.maximum(line.radius, 4 * length), line.radius)
    radius = xp.where(grows & line.capped & ~lands, _GROWTH * line.radius, radius)
    parabola = learns & (abs(gain - fall + sy / 2) < sy / 20)
    trusted = xp.where(parabola, 1e3, 1) * _TOO_LONG * xp.maximum(abs(fall), here)
    y = y * xp.where(learns & (sy > trusted) & (trusted > 0), trusted / xp.where(learns, sy, 1), 1)
    way = s / line.unit / xp.where(futile, length, 1)
    y = xp.where(
        futile, way / line.unit * (slopes / xp.where(futile, length, 1)), y
    )  # As if it were stiff.
    growth = xp.where(grows & ~line.capped, _GROWTH, 1).astype(x.dtype)

    line = line._replace(
        at=Point(xp.where(accepted, line.trial, x), xp.where(accepted, value, line.at.height)),
        gradient=xp.where(accepted, gradient, line.gradient),
        metric=line.metric.learn(ops, s, y.astype(x.dtype), learns | futile, growth, line.free),
        radius=xp.where(
            shrinks, xp.minimum(length, line.radius) / 4, xp.where(futile, FIRST_RADIUS, radius)
        ),
        shrunk=on & (line.shrunk | shrinks) & ~learns,
        walled=on & xp.where(shrinks & (~level | ~finite), ~finite, line.walled & ~learns),
        sign=xp.where(mirrored, -line.sign, xp.where(on, line.sign, 1)),
    )
    return line, Step(accepted, grows, gain, fall, share, parabola, length, grain, noise)


def next_trial(ops: Backend, box: Any, line: Line, straight: Array) -> tuple[Line, Array, Array]:
    """The line with its next trial, the step that was meant, and whether the radius capped it."""
    xp, x = ops.xp, line.at.x
    pull, free = pull_of(xp, box, line)
    pull, free = line.sign * xp.where(line.free, pull, 0), free & line.free
    if box is not None:  # A bound also holds a coordinate that the others would drag across it.
        free &= ~blocked(xp, box, x, -line.metric.aim(ops, pull, free)[1])
    metric, heading, reach = line.metric.aim(ops, xp.where(free, pull, 0), free)
    size = (abs(heading) / line.unit).max()
    usable = (size > 0) & (size < xp.inf) & (reach > 0)
    capped = ops.once(usable & (reach * size > line.radius))
    step = xp.where(usable, heading, 0) / xp.where(capped, size, 1)
    step = step * xp.where(capped, line.radius, xp.where(usable, reach, 0))
    trial, cut = _within(xp, box, x, step, straight)
    return line._replace(trial=trial, free=free, metric=metric, capped=capped | cut), step, capped


def _within(xp: Any, box: Any, x: Array, step: Array, straight: Array) -> tuple[Array, Array]:
    """Where a step ends in the box, and whether it was cut. A `straight` one stops at a bound."""
    end = clip(xp, box, x + step)
    if box is None:
        return end, False
    hits = (end != x + step) & (end != x)
    shares = xp.where(hits, (end - x) / xp.where(hits, step, 1), 1)
    share = xp.where(straight, shares.min(), 1)
    return xp.where(hits & (shares <= share), end, clip(xp, box, x + share * step)), share < 1
