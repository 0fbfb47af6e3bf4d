"""The test of an end point: descend from it, and see whether anything is clearly lower.

Each turn asks for the value and gradient at `line.trial`. The descent has rounds, each with a fresh
metric, until one gains nothing. Left to go on, it finds the minimum to the last digit.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax import _loops as loops
from sbgd_jax._descent import evidence
from sbgd_jax._descent import line as lines
from sbgd_jax._descent.backend import Array, Backend, InProgram, OnHost, like
from sbgd_jax._descent.box import clip
from sbgd_jax._descent.line import FIRST_RADIUS, Point, Step, noise_of, pull_of
from sbgd_jax._descent.metric import DENSE_UP_TO, irregular
from sbgd_jax._descent.state import GOING, Bar, Evidence, Polish, Round

_PROBE = 0.1  # The value this many units away gives the objective's scale.


def begin(xp: Any, box: Any, bar: Bar, x: Array, height: Array) -> Polish:
    """The first trial is a probe of the objective's scale, and the second is x."""
    unit = xp.maximum(bar.unit, 1e4 * float(xp.finfo(x.dtype).eps) * abs(x))
    point, unknown = Point(x, height), Point(x, xp.full_like(height, xp.inf))
    no, count = xp.zeros((), bool), xp.zeros((), "int32")
    line = lines.new_line(xp, point, _beside(xp, box, x, _PROBE * unit), unit)
    span, nothing = abs(line.trial - x).max(), xp.zeros_like(height)
    seen = Evidence(nothing, span, nothing, no, no, count, *[xp.zeros_like(span)] * 2)
    round = Round(unknown, unknown.height, no, no, count, count)
    return Polish(point, point, line, round, seen, count, count)


def _beside(xp: Any, box: Any, x: Array, reach: Array) -> Array:
    """A point about `reach` away from x in every coordinate, on the side that has room."""
    step = reach * irregular(x)
    there = clip(xp, box, x + step)
    return there if box is None else xp.where(there == x + step, there, clip(xp, box, x - step))


def tell(ops: Backend, box: Any, bar: Bar, old: Polish, value: Array, gradient: Array) -> Polish:
    """Take in the trial's value and gradient, and choose the next trial or end."""
    xp, dim, probing = ops.xp, len(gradient), old.turns == 0
    state, step = _take_in(ops, box, old, value, gradient)
    state = state._replace(evidence=evidence.weigh(xp, bar, old, state, step, (value, gradient)))
    line, meant, capped = lines.next_trial(
        ops, box, state.line, (dim <= DENSE_UP_TO) | ~step.accepted
    )
    state = state._replace(line=line)
    at, round, pull = line.at, state.round, pull_of(xp, box, line)[0]

    # Is the round over? A step that the radius caps counts only once that has shrunk to nothing.
    distance, gain = _tolerances(xp, bar, state, capped)
    short = (abs(meant) <= distance).all() & (abs((pull * meant).sum()) <= gain)
    short |= (at.x + meant == at.x).all()
    tried = (old.round.start.height < xp.inf) & (
        ~step.grows | ((abs(step.fall) <= step.grain) & ~old.line.capped)
    )
    stuck, stalls = (meant == 0).all(), round.idle > 150 + 15 * min(dim, DENSE_UP_TO)
    short &= xp.where(capped, line.shrunk & ~step.grows, tried)
    over = ops.once(~probing & (short | stuck | stalls))

    # Is there another?
    won = xp.minimum(round.record, state.origin.height) - state.best.height
    again = won > 2 * (noise_of(xp, at) + float(xp.finfo(pull.dtype).eps) * abs(pull * at.x).sum())
    again &= (won > 3 * gain) | (abs(at.x - round.start.x) > 3 * distance).any()
    doubtful = capped | stalls | ((pull != 0) & (~line.free | stuck)).any() | (dim > DENSE_UP_TO)
    again = ops.once(again | ((round.number == 0) & doubtful))
    # A gradient of 0 or NaN says nothing: this may be a saddle or a hilltop.
    kicks = ((line.gradient == 0) | ~xp.isfinite(line.gradient)) & (again | ~round.kicked)
    done = over & (round.retreats | ~(again | kicks.any()))
    # A plateau may be what underflow has left of an endless slope.
    retreats = (
        done
        & state.evidence.flat
        & ~(round.retreats | line.walled)
        & (bar.home != state.best.x).any()
    )

    end = evidence.verdict(
        xp, box, bar, old, state, step, (value, gradient), (done & ~retreats, stalls)
    )
    state = _renewed(xp, box, state._replace(end=end), over, probing, kicks)
    trial = xp.where(retreats, bar.home, state.line.trial)
    unit = xp.where(
        retreats,
        xp.minimum(bar.unit, xp.where(bar.home != 0, abs(bar.home), xp.inf)),
        state.line.unit,
    )
    return state._replace(
        line=state.line._replace(trial=trial, unit=unit),
        round=state.round._replace(retreats=round.retreats | retreats),
    )


def _take_in(
    ops: Backend, box: Any, old: Polish, value: Array, gradient: Array
) -> tuple[Polish, Step]:
    xp, start = ops.xp, old.round.start
    stepping = start.height < xp.inf
    line, step = lines.take_in(ops, box, old.line, value, gradient, start.height, stepping)

    # A round's first point is taken as it is. Another program may round the origin otherwise.
    born = (old.turns > 0) & ~stepping
    takes = born & xp.isfinite(value)
    at = _either(xp, takes, Point(line.trial, value), line.at)
    line = line._replace(
        at=at, gradient=xp.where(takes, gradient, line.gradient), free=line.free | born
    )
    metric = line.metric.restart(xp, born, line.unit, pull_of(xp, box, line)[0], old.round.number)
    origin, best = (_either(xp, old.turns == 1, at, point) for point in (old.origin, old.best))
    keeps = at.height <= best.height + xp.where(step.accepted, noise_of(xp, best), 0)

    idle = old.round.idle + xp.where(
        (abs(step.gain) <= 1e3 * step.noise) & xp.isfinite(value), 5, 1
    )
    gains = (at.height < best.height - step.noise) & ~old.round.retreats
    round = old.round._replace(
        start=start._replace(height=xp.where(born, at.height, start.height)),
        idle=xp.where(~stepping | gains, 0, idle),
    )
    best = _either(xp, keeps & (takes | step.accepted) & ~round.retreats, at, best)
    line = line._replace(metric=metric)
    return Polish(origin, best, line, round, old.evidence, old.turns + 1, old.end), step


def _either(xp: Any, holds: Array, one: Point, other: Point) -> Point:
    return Point(*(xp.where(holds, *pair) for pair in zip(one, other, strict=True)))


def _tolerances(xp: Any, bar: Bar, state: Polish, capped: Array) -> tuple[Array, Array]:
    """The move and the gain that count as none: well under the bar, or else at the precision."""
    (x, _), best, origin = state.line.at, state.best, state.origin
    eps, travel = float(xp.finfo(x.dtype).eps), abs(best.x - origin.x)
    distance = (
        2 * eps * (abs(x) + xp.minimum(xp.where(travel > 0, travel, eps * bar.unit), bar.unit))
    )
    start = state.round.start.height
    top = xp.where(start < xp.inf, xp.maximum(start, origin.height), origin.height)
    gain = xp.maximum(noise_of(xp, state.line.at), eps**1.5 * (top - best.height))
    # The last digits come slowly at a cusp.
    weary = (state.turns > turns_to_test(len(x))) & ~(state.round.retreats | capped)
    distance = xp.maximum(distance, xp.where(weary, eps**0.75 * travel, 0))
    gain = xp.maximum(gain, xp.where(weary, eps**0.3 * (top - best.height), 0))
    exact = state.evidence.lower | state.round.retreats | capped | (len(x) > DENSE_UP_TO)
    return (
        xp.maximum(distance, xp.where(exact, 0, bar.near / 30)),
        xp.maximum(gain, xp.where(exact, 0, evidence.clear_gain(xp, bar, state.evidence) / 30)),
    )


def _renewed(xp: Any, box: Any, state: Polish, over: Array, probing: Array, kicks: Array) -> Polish:
    """A new round's first step is as long as the last one's way, which passes an inflection."""
    line, round, best, anew = state.line, state.round, state.best, over | probing
    way, size = abs(line.at.x - round.start.x), abs(best.x)
    first = xp.minimum(FIRST_RADIUS * line.unit, xp.where(way + size > 0, way + size / 10, xp.inf))
    first = xp.maximum(xp.maximum(way, first), float(xp.finfo(way.dtype).eps) ** 0.5 * size)
    kick = xp.minimum(first, xp.where(size > 0, FIRST_RADIUS * size, xp.inf))
    trial = xp.where(kicks & over, _beside(xp, box, best.x, kick), best.x)
    line = line._replace(
        trial=xp.where(anew, trial, line.trial),
        unit=xp.where(over, first / FIRST_RADIUS, line.unit),
        radius=xp.where(anew, FIRST_RADIUS, line.radius),
    )
    round = round._replace(
        start=_either(xp, anew, Point(best.x, xp.inf), round.start),
        record=xp.where(over, best.height, round.record),
        kicked=xp.where(over, kicks.any(), round.kicked),
        number=round.number + over,
    )
    return state._replace(line=line, round=round)


@jax.jit  # It is long and knows no objective, so one trace serves them all.
def _tell_traced(box: Any, bar: Bar, state: Polish, value: Array, gradient: Array) -> Polish:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return like(tell(InProgram(), box, bar, state, value, gradient), state)


def goes_on(xp: Any, state: Polish, turns: tuple[Any, Any]) -> Array:
    """`turns` are the most that it takes while nothing is clearly lower, and once something is."""
    return (state.end == GOING) & (state.turns < xp.where(state.evidence.lower, *turns[::-1]))


def run(
    evaluate: Callable[[jax.Array], Any], box: Any, bar: Bar, point: Point, turns: tuple[Any, Any]
) -> Polish:
    """The whole polish of one point, traced. `evaluate` gives a value and a gradient."""
    return resume(evaluate, box, bar, begin(jnp, box, bar, *point), turns)


def resume(
    evaluate: Callable[[jax.Array], Any], box: Any, bar: Bar, first: Polish, turns: tuple[Any, Any]
) -> Polish:
    """The rest of a polish, traced."""

    def turn(state: Polish) -> Polish:
        # Without the barrier, XLA repeats the objective in each operation that reads its results.
        answers = jax.lax.optimization_barrier(evaluate(state.line.trial))
        return _tell_traced(box, bar, state, *answers)

    return loops.while_loop(lambda state: goes_on(jnp, state, turns), turn, like(first, first))


def run_on_host(
    evaluate: Callable[[Array], Any], box: Any, bar: Bar, point: Point, turns: tuple[Any, Any]
) -> Polish:
    """`run` in NumPy."""
    with np.errstate(all="ignore"):
        ops, state = OnHost(), begin(np, box, bar, *point)
        dtypes = jax.tree.map(lambda leaf: leaf.dtype, state)  # NumPy would widen some.
        while goes_on(np, state, turns):
            state = tell(ops, box, bar, state, *evaluate(state.line.trial))
            state = jax.tree.map(np.asarray, state, dtypes)
    return state


def turns_to_test(dim: int) -> int:
    """A search for a lower point gives up after this many."""
    return 200 + 30 * dim if dim <= DENSE_UP_TO else 100
