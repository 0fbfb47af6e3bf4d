"""The test of a minimum: a new descent from beside the point finds nothing lower.

Short steps are no evidence: a solver also comes to rest in a stiff valley, on a kink and at a
saddle. So the test runs in rounds, each from the best point x so far.

1. It evaluates x twice, and three points that differ from x in the last digit. The spread of their
   values is the noise level (after Moré and Wild). One more point, far off, gives the scale.
2. It starts a thorough solver from beside x, where a saddle has a slope and a kink has one side.
3. If that descent gains more than the noise, and ends elsewhere, there is another round. If it
   comes back and gains nothing, by its end or by the round's last turn, x is a minimum. If it
   strays to a higher place or meets an edge, a few more rounds try with shorter steps, and then
   the test ends as STALLED: it cannot tell.

Rounding hides the gain of a descent towards an asymptote, and of one into a flat minimum. On
exp(-x) or 1 / x, quasi-Newton steps keep their length while their predicted reductions fade. At a
minimum of x^p the steps shrink too, and the reductions fade only as length^p. Further out, the
slope of exp(-x) underflows and looks like the plateau of max(1 - x, 0)^2. So a coordinate without
any slope begins its descent at `home`, and the way back shows which of the two it is.

A likelihood whose width runs to 0 falls into a spike, until that is narrower than the last digit of
its centre. The noise level is then so high that no gain would show. Such a point is UNBOUNDED if a
coordinate is seen to pull towards its edge, and otherwise the test ends as STALLED.

Reference: J. J. Moré and S. M. Wild, "Estimating computational noise", SIAM J. Scientific Computing
33 (2011).
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from sbgd_jax._local import solver as solvers
from sbgd_jax._local.bfgs import BFGS
from sbgd_jax._local.geometry import DIGITS, Box, blocked, clip, is_near, precision, pull
from sbgd_jax._local.inverse_hessian import DENSE_UP_TO
from sbgd_jax._local.solver import (
    BAD_GRADIENT,
    CONVERGED,
    GOING,
    NOISY,
    STALLED,
    UNBOUNDED,
    Descent,
    Evaluation,
    Point,
    Solver,
    Tolerance,
)
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.arrays import (
    Array,
    barrier,
    dot,
    either,
    finite_or_zero,
    if_any,
    irregular,
    like,
    namespace,
    norm,
    numpy_rules,
    repeat_while,
    select,
)
from sbgd_jax._runtime.loops import Axes

# The distances from x, in units, of the descent's start, its first step and the probe of the scale.
# The first step is much longer than the way to the start, so that it passes an inflection.
BESIDE, FIRST_STEP, FAR = 1e-5, 1e-2, 0.1
TESTER = BFGS(FIRST_STEP, thorough=True)  # The solver for problems without constraints.
_LAST_DIGITS = (0, 0, 1, -1, 2)  # The probes of the noise, in units of x's precision.
_PROBES, _ONWARD = len(_LAST_DIGITS) + 1, _LAST_DIGITS.index(2)
_USUAL_TURNS, _USUAL_LINE = 20, 3  # The turns at a smooth minimum: fixed, and for each dimension.
_PATIENCE = 10  # A round may take this many times the usual turns, as it does at kinks.
_FINER = 30  # The descent's tolerances are this much below the standard.
# A descent has come back if it wins back all but this share of its rise. After one that has not,
# the next round's lengths shrink by the same factor, three times at most.
_ZOOM = 0.02
_HIDING = 0.1  # A noise level of this share of the scale would hide any gain.
_DIGIT = 10  # A function's last digit is this many times its noise.
_BEYOND = 1.05  # A point that is not near must gain this many times what the near ones do.
# A descent follows an asymptote if so many steps in a row have shrunk by less than _SLOWING while
# their predicted reduction has faded to _FADED. A minimum of x^p would need p = 15 for that.
_STREAK_STEPS, _SLOWING, _FADED = 10, 4, 1e-9

Evaluate: TypeAlias = Callable[[Array], tuple[Array, Array]]  # It gives values and gradients.


class Standard(NamedTuple):
    """The scales of a test, and its thresholds for a point to count as clearly lower."""

    unit: Array  # Each coordinate's scale.
    home: Array  # Where the optimizer began.
    near: Array  # A lower point is clearly lower if it is further off than this in a coordinate,
    gain: Array = np.inf  # or gains this much,
    share: Array = np.inf  # or this share of the objective's scale.
    violation: Array = 0.0  # As in a `Tolerance`.
    precision: Array = None  # The function's relative noise, if it has fewer digits than its dtype.
    integers: np.ndarray | None = None  # The coordinates that only the solver may move.

    def eps(self, *arrays: Array) -> Array:
        """The share of a number that is its last digit, for the function."""
        return precision(*arrays) + (0.0 if self.precision is None else _DIGIT * self.precision)


class Streak(NamedTuple):
    """The last steps in a row that have gained nothing and have hardly slowed."""

    length: Array  # The longest of these steps, in units.
    predicted: Array  # The greatest of their predicted reductions.
    steps: Array


class Round(NamedTuple):
    start: Point
    retreats: Array  # [..., d], the coordinates that begin at home.
    zoom: Array  # A factor on its lengths, which is under 1 after a descent has strayed.
    age: Array  # In turns.
    reference: Array  # The value at the start while probing, and then where the descent began.
    noise: Array
    rise: Array  # Over the last digits of x, in the direction of the probe of the scale.
    repeat: Array  # How much two values at the start have differed.
    beside: Array  # Where the descent begins.
    flat: Array  # [..., d], the coordinates that have no slope there.
    pull: Array  # As in `geometry.pull`, at the start.
    slope: Array  # There, the sum of |gradient x| over the coordinates that are free.
    streak: Streak


class Test(NamedTuple):
    origin: Point
    best: Point
    trial: Array
    ceiling: Array  # As in a `Descent`.
    round: Round
    descent: Descent
    unit: Array  # In a fit, a unit that follows from the Jacobian. Otherwise None.
    scale: Array  # The change of the value at a distance of FAR.
    near_value: Array  # The lowest value that was found near the origin.
    lower: Array  # Whether a point was clearly lower than the origin.
    turns: Array
    ending: Array  # CONVERGED says that `best` is a minimum.

    @property
    def noise(self) -> Array:
        """Two values near the best point may differ by this much for no reason."""
        return 2 * self.round.noise

    @property
    def result(self) -> Point:
        """The best point, unless it is lower by noise alone: a solver's own end has more digits."""
        gains = self.best.value < self.origin.value - self.noise
        return select(gains, self.best, self.origin)

    def most_exact(self, slack: Array) -> Point:
        """The last iterate if it is as low as the best: slopes give more digits than values."""
        last, round = self.descent.point, self.round
        level = (last.value <= self.best.value + slack) & ~round.retreats.any(-1)
        level &= last.violation == 0
        return select(level & (self.ending == CONVERGED), last, self.best)


def round_length(dim: int, integers: Sequence[bool] | np.ndarray | None = None) -> int:
    """The most turns in a round. L-BFGS cannot try every direction, and has a fixed count.

    A mask of `integers` adds the turns that `Mixed` needs to begin a poll and to finish it.
    """
    turns = _PATIENCE * usual_length(dim) if dim <= DENSE_UP_TO else DENSE_UP_TO
    return turns if integers is None else turns + usual_length(dim) + 2 * int(sum(integers))


def usual_length(dim: int) -> int:
    """The turns that the test of a smooth minimum takes: a line search for each dimension."""
    return _USUAL_TURNS + _USUAL_LINE * min(dim, DENSE_UP_TO)


def begin(solver: Solver, standard: Standard, point: Point, blank: Evaluation) -> Test:
    """The test of feasible points. `blank` is as in `Solver.init`."""
    x, xp = point.x, namespace(point.x)
    round = _new_round(point, xp.zeros(x.shape, bool), xp.ones_like(x[..., 0]))
    descent, count = solver.init(x, standard.unit, blank), round.age
    return Test(
        origin=point,
        best=point,
        trial=x,
        ceiling=descent.ceiling,
        round=round,
        descent=descent,
        unit=None if blank.factor is None else descent.unit,
        scale=round.noise,
        near_value=point.value,
        lower=count > 0,
        turns=count,
        ending=descent.ending,
    )


def begin_unconstrained(standard: Standard, x: Array, value: Array) -> Test:
    """The test that `run` takes to its end."""
    with numpy_rules():
        return begin(TESTER, standard, solvers.feasible(x, value), Evaluation(value))


def _new_round(point: Point, retreats: Array, zoom: Array) -> Round:
    xp = namespace(point.x)
    count, zero = xp.zeros(point.value.shape, "int32"), xp.zeros_like(point.value)
    return Round(
        point,
        retreats,
        zoom,
        age=count,
        reference=zero,
        noise=zero,
        rise=zero,
        repeat=zero,
        beside=point.x,
        flat=retreats,
        pull=zero,
        slope=zero,
        streak=Streak(zero, zero, count),
    )


def tell(solver: Solver, standard: Standard, box: Box, old: Test, new: Evaluation) -> Test:
    """Take in the trial's evaluation, and choose the next trial or an ending."""
    xp, age, going = namespace(old.trial), old.round.age, old.ending == GOING
    reduction = finite_or_zero(_gain_needed(standard, old))
    # Terms that cancel leave the value level beside x, and their rounding shows only further off.
    rise = finite_or_zero(abs(old.round.reference - old.round.start.value))
    noise = old.round.noise + precision(old.trial) ** 0.5 * rise * ~old.round.retreats.any(-1)
    tolerance = Tolerance(standard.near / _FINER, reduction / _FINER, noise, standard.violation)
    descent = if_any(
        going & (age >= _PROBES),
        lambda descent: solvers.advance(solver, descent, new, box, tolerance),
        old.descent,
    )
    test = either(
        going & (age < _PROBES),
        lambda: _probed(standard, box, old, new),
        lambda: _descended(standard, box, old, descent, new),
    )

    def started(descent: Descent) -> Descent:
        # The first step has to be longer than the way to the start, which is some roundings of x.
        x, zoom = test.round.beside, test.round.zoom[..., None]
        unit = standard.unit if test.unit is None else test.unit
        unit = xp.where(test.round.retreats, size_of(x, standard.unit), unit)
        unit = xp.maximum(zoom * unit, _FINER * standard.eps(x) / BESIDE * abs(x))
        fresh = solver.init(x, unit, jax.tree.map(xp.zeros_like, new))
        return select(age == _PROBES - 1, fresh, descent)

    descent, age = if_any(age == _PROBES - 1, started, descent), test.round.age
    trial = either(age < _PROBES, lambda: _probe(standard, box, test.round), lambda: descent.trial)
    # Of the probes, only the first needs a gradient.
    ceiling = xp.where(age < _PROBES, xp.where(age == 0, xp.inf, -xp.inf), descent.ceiling)
    test = select(going, test._replace(turns=old.turns + 1), old)
    return test._replace(trial=trial, ceiling=ceiling, descent=descent)


def _gain_needed(standard: Standard, test: Test) -> Array:
    """The gain by which a point counts as clearly lower although it is near."""
    xp = namespace(test.scale)
    share = xp.where(test.scale > 0, standard.share * test.scale, xp.inf)
    return xp.minimum(standard.gain, share)


def _moved(box: Box, x: Array, reach: Array) -> Array:
    """A point about `reach` away from x in every coordinate, on the side that has room."""
    step = reach * irregular(x)
    if box is None:
        return x + step
    return namespace(x).where(clip(box, x + step) == x + step, x + step, clip(box, x - step))


def _probe(standard: Standard, box: Box, round: Round) -> Array:
    xp, x, age = namespace(round.beside), round.start.x, round.age[..., None]
    digits = xp.asarray(_LAST_DIGITS, x.dtype)[xp.minimum(age, len(_LAST_DIGITS) - 1)]
    for_noise = age < len(_LAST_DIGITS)
    reach = xp.where(for_noise, digits * standard.eps(x) * abs(x), FAR * standard.unit)
    return _moved(box, x, xp.where(_is_moved(standard, round), reach, 0))


def _is_moved(standard: Standard, round: Round) -> Array:
    """The real coordinates in which the descent begins off the round's start."""
    moved = round.beside != round.start.x
    return moved if standard.integers is None else moved & ~standard.integers


def _probed(standard: Standard, box: Box, test: Test, new: Evaluation) -> Test:
    """Step 1 of a round."""
    xp, round, (x, value, _) = namespace(test.trial), test.round, test.round.start
    age, eps = round.age, standard.eps(x, value)
    change = finite_or_zero(abs(new.value - xp.where(age == 0, value, round.reference)))
    least = eps * abs(value) + _faint(value)
    last, rise = age == _PROBES - 1, finite_or_zero(new.value - round.reference) - least
    # Two values at one point may differ in their last half of digits, as a GPU's sums do.
    noisy = last & (round.repeat > precision(x, value) ** 0.5 * (abs(value) + change))

    size = size_of(x, standard.unit)
    # The descent has to begin well clear of x's last digit, or it would measure only rounding.
    reach = xp.maximum(round.zoom[..., None] * BESIDE * size, _FINER * eps * abs(x))
    # A coordinate on a bound stays there, unless it has no slope to go by.
    held = blocked(box, x, xp.zeros_like(x)) & (abs(new.gradient) > 0)
    held = held if standard.integers is None else held | standard.integers
    beside = xp.where(round.retreats, standard.home, xp.where(held, x, _moved(box, x, reach)))
    round = round._replace(
        age=age + 1,
        reference=xp.where(age == 0, new.value, round.reference),
        noise=xp.where(last, round.noise, xp.maximum(round.noise, change + least)),
        rise=xp.where(age == _ONWARD, rise, round.rise),
        repeat=xp.where(age == 1, change, round.repeat),
        beside=select(age == 0, beside, round.beside),
        pull=xp.where(age == 0, pull(box, x, standard.unit, new.gradient), round.pull),
        slope=xp.where(age == 0, dot(xp.where(held, 0, abs(new.gradient)), abs(x)), round.slope),
    )
    test = test._replace(round=round, scale=xp.where(test.turns == _PROBES - 1, change, test.scale))
    if test.unit is not None:
        unit = select(age == 0, _unit_of_a_fit(standard, x, new), test.unit)
        return test._replace(unit=unit, ending=xp.where(noisy, NOISY, GOING))
    ending = xp.where(last, _spike(standard, test), GOING)
    return test._replace(ending=xp.where(noisy, NOISY, ending))


def _spike(standard: Standard, test: Test) -> Array:
    """The ending for a point whose value changes much with its last digit, and else GOING."""
    xp, round, (x, value, _) = namespace(test.scale), test.round, test.round.start
    eps, has_scale = standard.eps(x, value), test.scale > 0
    # A steep rise alone may be the side of a narrow minimum, but there nothing pulls to an edge.
    falls = has_scale & (round.rise > eps ** (1 / 3) * test.scale)
    falls &= ~(round.pull <= eps**0.5 * test.scale)

    # The probe of the scale may have met no value, as beside an overflow.
    change = xp.where(has_scale, round.rise, round.noise)
    scale = xp.where(has_scale, test.scale, abs(value))
    # A kink, or a minimum far from 0, changes much with that digit too. A spike is far steeper.
    is_steep = change > eps**0.5 * scale * (abs(x) / (FAR * standard.unit)).max(-1)
    # A change that the slope at x explains is no sign of a spike either.
    is_steep &= ~(change <= _FINER**2 * eps * round.slope)
    hides = is_steep & (change > _HIDING * scale) & (round.slope != 0)
    return xp.where(falls, UNBOUNDED, xp.where(hides, STALLED, GOING))


def _unit_of_a_fit(standard: Standard, x: Array, at: Evaluation) -> Array:
    """No more than changes the residuals by the size of their terms.

    Beside a unit of 1, the descent cannot move the 1e-130 in a exp(b year), and finds nothing.
    """
    xp, columns = namespace(x), norm(at.factor[..., :-1].mT)
    unit = (dot(columns, abs(x)) + xp.sqrt(at.value))[..., None] / columns
    return xp.where(unit > 0, xp.minimum(unit, standard.unit), standard.unit).astype(x.dtype)


def _faint(value: Array) -> float:
    """A value that is about to underflow."""
    return float(np.finfo(value.dtype).tiny) ** DIGITS


def size_of(x: Array, unit: Array) -> Array:
    """Each coordinate's scale: its unit, or its own size if that shows the unit to be too large."""
    xp = namespace(x)
    return xp.where(x != 0, xp.minimum(unit, abs(x)), unit)


def _descended(standard: Standard, box: Box, test: Test, descent: Descent, new: Evaluation) -> Test:
    """Steps 2 and 3 of a round."""
    xp, point = namespace(test.trial), descent.point
    improves = (point.violation == 0) & (point.value < test.best.value)
    best = barrier(select(improves, point, test.best))
    round, ending = _followed(standard, test, descent, new)
    ending = barrier(ending)
    over = (ending != GOING) | (round.age >= round_length(best.x.shape[-1], standard.integers))
    ending = barrier(_verdict(standard, round, descent, ending))

    start, gain = round.start, round.start.value - best.value
    matters = ~is_near(start.x, best.x, standard.near) | (gain > _gain_needed(standard, test))
    gains = (gain > test.noise) & matters
    passes = (ending == CONVERGED) & ~gains & ~round.retreats.any(-1)

    # A descent that ends elsewhere and higher has left x's basin, and shows nothing about x.
    elsewhere = ~is_near(start.x, point.x, standard.near + abs(round.beside - start.x))
    rise = round.reference - start.value
    strayed = passes & elsewhere & (point.value - start.value > _FINER * test.noise + _ZOOM * rise)
    # Along the edge of a region where f is not finite, rounds could gain a little for ever. So a
    # stalled descent earns another round only with shorter steps, and only a few times.
    stalls = (ending == STALLED) | (ending == BAD_GRADIENT)
    zooms = (strayed | (stalls & gains)) & (round.zoom > BESIDE)
    flat = round.flat
    if standard.integers is not None and box is not None:  # An integer has no slope to go by.
        ahead = xp.where(best.x > standard.home, box[1], box[0])
        flat = flat | (standard.integers & xp.isinf(ahead))
    retreats = flat & (best.x != standard.home) & (passes & ~strayed)[..., None]
    # Under constraints no coordinate retreats, since a slack variable has no slope either.
    retreats = barrier(retreats & (new.constraints is None))

    again = barrier(over & ((gains & ~stalls) | zooms | retreats.any(-1)) & (ending != UNBOUNDED))
    next_round = _new_round(best, retreats, xp.where(zooms, _ZOOM * round.zoom, round.zoom))
    return _compared(standard, test._replace(best=best))._replace(
        round=select(again, next_round, round),
        ending=xp.where(over & ~again, xp.where(strayed, STALLED, ending), GOING),
    )


def _compared(standard: Standard, test: Test) -> Test:
    """Note whether the best point is clearly lower than the origin."""
    xp, origin, best = namespace(test.trial), test.origin, test.best
    far, gain = ~is_near(origin.x, best.x, standard.near), origin.value - best.value
    near_value = xp.where(far, test.near_value, best.value)
    # Along a level valley a descent drifts, so a point just past `near` must beat the near ones.
    beats_near = far & (gain > _BEYOND * (origin.value - near_value) + test.noise)
    # One that is many times further off is beyond any drift.
    beats_near |= ~is_near(origin.x, best.x, _FINER / 2 * standard.near)
    lower = (gain > test.noise) & (beats_near | (gain > _gain_needed(standard, test)))
    return test._replace(near_value=near_value, lower=test.lower | lower)


def _followed(
    standard: Standard, test: Test, descent: Descent, new: Evaluation
) -> tuple[Round, Array]:
    """The round after a turn of its descent, and the descent's ending with what that shows."""
    xp, round, before = namespace(test.trial), test.round, test.descent
    point, start, first = descent.point, round.start, round.age == _PROBES

    # If the value has changed where the gradient is 0 or NaN, a solver's rest would prove nothing.
    moved = _is_moved(standard, round)
    unaware = (moved & xp.isnan(new.gradient)).any(-1) | ~(moved & (new.gradient != 0)).any(-1)
    unaware &= (moved == (round.beside != start.x)).all(-1)  # Unless an integer has changed it.
    blind = first & unaware & (finite_or_zero(abs(new.value - round.reference)) > test.noise)
    reference = xp.where(first, point.value, round.reference)

    # Long steps that leave the value level, to rounding or to underflow, may follow an asymptote.
    length = (abs(point.x - before.point.x) / descent.unit).max(-1)
    hidden = round.noise + precision(point.x) * (reference - start.value)
    level = (abs(point.value - start.value) <= hidden) | (abs(point.value) < _faint(point.value))
    is_idle = level & (length > BESIDE)
    streak, fades = _follow_streak(round.streak, length, before.predicted, is_idle)

    flat = select(first, moved & (new.gradient == 0), round.flat)
    round = round._replace(age=round.age + 1, reference=reference, flat=flat, streak=streak)
    return round, xp.where(fades, UNBOUNDED, xp.where(blind, BAD_GRADIENT, descent.ending))


def _verdict(standard: Standard, round: Round, descent: Descent, ending: Array) -> Array:
    """What a round that has gained nothing says of its start."""
    xp, x = namespace(descent.trial), descent.point.x
    # A descent that stalls at the edge of f's domain may have a way down along that edge. There is
    # none if the edge lies at 0 in the one coordinate that has a slope, as for x^1.5 + x.
    sloped = _is_moved(standard, round) & ~round.flat
    at_zero = ~sloped | (abs(x) <= precision(x) ** 0.5 * standard.unit)
    root = (ending == STALLED) & (sloped.sum(-1) == 1) & at_zero.all(-1)
    is_endless = ending == UNBOUNDED
    if standard.integers is not None:  # Polls from home may have followed a higher asymptote.
        is_endless &= descent.point.value <= round.start.value + _FINER * round.noise
    from_home = round.retreats.any(-1) & ~is_endless
    return xp.where((ending == GOING) | root | from_home, CONVERGED, ending)


def turn(evaluate: Evaluate, standard: Standard, box: Box, test: Test) -> Test:
    """Evaluate the trial of a test without constraints, and `tell` it."""
    value, gradient = barrier(tuple(evaluate(test.trial)))
    new = Evaluation(value, gradient=gradient)
    if namespace(value) is np:
        return tell(TESTER, standard, box, test, new)
    return _tell_traced(loops.varying_axes(), standard, box, test, new)


def run(
    evaluate: Evaluate, standard: Standard, box: Box, test: Test, goes_on: Callable[[Test], Array]
) -> Test:
    """Take one point's test to its end, or for as long as it `goes_on`."""
    step = functools.partial(turn, evaluate, standard, box)
    with np.errstate(all="ignore"):
        return repeat_while(lambda test: (test.ending == GOING) & goes_on(test), step, test)


@functools.partial(jax.jit, static_argnums=0)  # It knows no objective, so one trace serves all.
def _tell_traced(axes: Axes, standard: Standard, box: Box, old: Test, new: Evaluation) -> Test:
    with numpy_rules(), loops.varying(axes):
        return like(tell(TESTER, standard, box, old, new), old)


def _follow_streak(
    old: Streak, length: Array, predicted: Array, level: Array
) -> tuple[Streak, Array]:
    """The streak after a step, and whether it shows an asymptote. A length of 0 is no step."""
    xp = namespace(length)
    keeps_on = level & (length > old.length / _SLOWING)
    fades = keeps_on & (predicted < _FADED * old.predicted) & (old.steps >= _STREAK_STEPS)
    resets, greatest = (length > 0) & ~keeps_on, xp.where(keeps_on, predicted, 0)
    streak = Streak(
        length=xp.where(resets, length, xp.maximum(length, old.length)),
        predicted=xp.where(resets, 0, xp.maximum(greatest, old.predicted)),
        steps=xp.where(resets, 0, old.steps + keeps_on),
    )
    return streak, fades
