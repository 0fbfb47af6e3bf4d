"""What a polish learns about its origin, and its verdict."""

from typing import Any

from sbgd_jax._descent.backend import Array
from sbgd_jax._descent.line import Step, noise_of, pull_of
from sbgd_jax._descent.state import (
    BAD_GRADIENT,
    GOING,
    MINIMUM,
    SHORT,
    UNBOUNDED,
    Bar,
    Evidence,
    Polish,
)

_CLEAR = 0.01  # This share of the rise at the probe is a clear gain.
_MOST_DRIFT = 15  # Times what is near.
_RUNAWAY = 1e30  # In units.


def clear_gain(xp: Any, bar: Bar, evidence: Evidence) -> Array:
    """A point that gains this much is clearly lower, however near it is."""
    return xp.minimum(bar.gain, xp.where(evidence.rise > 0, _CLEAR * evidence.rise, xp.inf))


def weigh(xp: Any, bar: Bar, before: Polish, state: Polish, step: Step, answer: Any) -> Evidence:
    """The evidence after a turn whose trial had this value and gradient."""
    origin, best, old, (value, gradient) = state.origin, state.best, state.evidence, answer
    # The probe may lie along a valley, so its slopes count too.
    rise = xp.fmax(
        abs(value - origin.height), abs(gradient * (before.line.trial - origin.x)).sum() / 2
    )
    old = old._replace(rise=xp.where((before.turns == 0) & xp.isfinite(rise), rise, old.rise))

    total, noise, way = (
        origin.height - best.height,
        2 * noise_of(xp, origin),
        abs(best.x - origin.x),
    )
    far = (way > bar.near).any()
    # Drifting along a level valley is no gain: a point just beyond has to beat what is near.
    bottom = before.line.at.height - step.fall / (2 * xp.maximum(step.share, 0.5))
    foreseen = xp.where(step.parabola & (step.share > 0.5), origin.height - bottom, 0)
    near_gain = xp.maximum(old.near_gain, xp.where(far, 0, xp.maximum(total, foreseen)))
    lower = far & (bar.finishes | (total > 1.05 * near_gain + noise))
    lower |= (total > clear_gain(xp, bar, old)) | (way > _MOST_DRIFT * bar.near).any()

    # On a decaying exponential or power, each secant step goes about half of the way.
    faint = step.fall < 250 * noise_of(xp, best) + float(xp.finfo(way.dtype).tiny) ** 0.8
    keeps_on = step.accepted & (abs(step.share - 0.45) < 0.15) & (step.length > 0.9 * old.length)
    keeps_on &= (step.fall < old.fall) & (faint | state.round.retreats)
    return old._replace(
        near_gain=near_gain,
        lower=old.lower | (lower & (total > noise)),
        flat=old.flat | (_kicked(xp, before, value) & (gradient == 0)).any(),
        fading=xp.minimum(xp.maximum(old.fading + xp.where(keeps_on, 1, -2), 0), 9),
        length=xp.where(step.accepted, step.length, old.length),
        fall=xp.where(step.accepted, step.fall, old.fall),
    )


def _kicked(xp: Any, before: Polish, value: Array) -> Array:
    """The coordinates in which this turn's trial was a kick."""
    begins = before.round.kicked & ~(before.round.start.height < xp.inf) & xp.isfinite(value)
    return begins & (before.line.trial != before.best.x)


def _is_blind(xp: Any, before: Polish, value: Array, gradient: Array) -> Array:
    """Whether a kick has changed the value, and the gradient still knows nothing of it."""
    moved, best = _kicked(xp, before, value), before.best
    unaware = (moved & xp.isnan(gradient)).any() | ~(moved & (gradient != 0)).any()
    return moved.any() & unaware & (abs(value - best.height) > 2 * noise_of(xp, best))


def _fades(xp: Any, before: Polish, state: Polish, step: Step, stalls: Array) -> Array:
    """Whether the descent has followed an asymptote for as far as floats can."""
    info, best, line = xp.finfo(state.best.x.dtype), state.best, state.line
    vanishes = ((line.gradient == 0) & (before.line.gradient != 0)).any() | (
        step.fall < float(info.tiny) ** 0.9
    )
    drop = state.round.start.height - best.height
    arrives = line.at.height - best.height <= float(info.eps) * drop + 30 * noise_of(xp, best)
    ends = xp.where(state.round.retreats, arrives, vanishes | stalls)
    return step.accepted & (before.evidence.fading > 3) & ends


def verdict(
    xp: Any,
    box: Any,
    bar: Bar,
    before: Polish,
    state: Polish,
    step: Step,
    answer: Any,
    rests: tuple[Array, Array],
) -> Array:
    """How the polish ends in this turn. `rests`: whether it is done, and whether it has stalled."""
    line, origin, lower = state.line, state.origin, state.evidence.lower
    pull, fails = pull_of(xp, box, line)[0], lower & xp.logical_not(bar.finishes)
    counts = ~state.round.retreats
    # Against a wall of NaN, nothing tells whether a way along it leads down, or whether it is only
    # an overflow. One coordinate at 0, where a root's domain ends, leaves no such doubt.
    inner = (pull != 0) & (abs(line.at.x) > float(xp.finfo(pull.dtype).eps) ** 0.5 * bar.unit)
    at_best = line.at.height <= state.best.height + 1e3 * noise_of(xp, state.best)
    edge = counts & at_best & line.walled & (((pull != 0).sum() > 1) | inner.any())
    end = xp.where(rests[0], xp.where(edge | fails, SHORT, MINIMUM), GOING)
    # Near the root of the largest float a swarm stops, whether or not there is a bottom.
    huge = float(xp.finfo(pull.dtype).max) ** 0.45
    end = xp.where(fails & (xp.maximum(abs(pull).max(), -line.at.height) < huge), SHORT, end)

    clear = xp.maximum(1e3 * step.noise, (origin.height - state.best.height) / 30)
    uphill = (
        counts & step.accepted & (line.sign < 0) & (step.gain > xp.maximum(step.fall / 2, clear))
    )
    end = xp.where((lower & uphill) | _is_blind(xp, before, *answer), BAD_GRADIENT, end)

    runs_off = (abs(state.best.x - origin.x) / min(_RUNAWAY, huge) > bar.unit + abs(origin.x)).any()
    overflows = (before.round.start.height < xp.inf) & (answer[0] == -xp.inf)
    return xp.where(
        runs_off | overflows | _fades(xp, before, state, step, rests[1]), UNBOUNDED, end
    )


def is_coarse(xp: Any, state: Polish, distance: Array) -> Array:
    """Whether rounding hides the rise over this distance, were the minimum a parabola's."""
    rise, share = state.evidence.rise, distance / state.evidence.span
    return (rise > 0) & (4 * rise * (share**2).astype(rise.dtype) < noise_of(xp, state.origin))
