"""Confidence intervals from the profile likelihood, all in one batch.

With f the sum of squares or minus the log-likelihood, and x* its minimizer, the profile of
coordinate i is

    P(t) = the least f(x) for which x_i = x*_i + t.

The interval is the range round t = 0 in which P(t) <= f(x*) + rise. On each side, its end is a root
of

    e(t) = sqrt((P(t) - f(x*)) / rise) - 1,

which is a straight line if the model is linear. The secant method finds it, with bisection as a
safeguard. Each P(t) is a descent that starts from the furthest point inside the interval, or on the
tangent of the path to that point, so that it stays in the valley of x*. A side is open if the
profile is still low at a bound, or very far out.

An end counts only where a finished descent shows e to be 0, or where the constraints end. If the
bracket closes on a jump of e, the descents have stalled or the model has no value, and nothing is
known of the profile beyond. That side is lost, and is left open too.

A valley may fork. So each end gets one more descent, from the point of another side that has gone
furthest its way. If that is lower, the search for the end goes on from there.

Reference: D. M. Bates and D. G. Watts, Nonlinear Regression Analysis and Its Applications (1988),
section 6.1.
"""

from typing import NamedTuple

import numpy as np

from sbgd_jax._local import solver as solvers
from sbgd_jax._local.bfgs import BFGS
from sbgd_jax._local.geometry import DIGITS, ROUNDINGS, blocked, clip, pinned, precision
from sbgd_jax._local.solver import GOING, STALLED, Descent, Evaluation, Point, Solver, Tolerance
from sbgd_jax._problem.problem import Problem
from sbgd_jax._runtime.arrays import (
    Array,
    dot,
    finite_or_zero,
    matmul,
    matvec,
    namespace,
    norm,
    positive_or_one,
    repeat_for,
    repeat_while,
    select,
)

GROWTH = 3  # The most that t grows in a step, so that a descent begins near its valley.
_DIGITS = 1 / 3  # A root of e has this share of the digits, and "far out" is as many digits away.
_ROUGH = 0.05  # An end that rounding moves by more than this share is not worth a search.
_NEAR = 2e-3  # The most by which e may miss 0 where the bracket has closed.
_SAME = 0.01  # Values are the same within this share of the rise, or if rounding is this share.
_MOST_STEPS, _MOST_TURNS = 100, 500  # The limits of the secant method and of a descent.


class Fit(NamedTuple):
    """What is profiled. The problem gets batches of 2 d points."""

    problem: Problem
    solver: Solver
    blank: Evaluation  # As in `Solver.init`.
    box: tuple[Array, Array]
    x: Array
    value: Array
    root: Array  # Of the covariance. It gives the first tangents and curvatures.
    is_known: Array  # The coordinates that have a standard error.
    unit: Array
    noise: float  # The relative noise that was measured in the values, or 0.


class _Sides(NamedTuple):
    """The lower sides of all coordinates, and then the upper ones. Distances are positive."""

    trial: Array  # The distance to try next.
    inner: Array  # The furthest one that is known to be inside,
    point: Array  # with the profile's point there
    tangent: Array  # and the change of that point with the distance.
    outer: Array  # The nearest that is known to be outside, or +inf.
    last: Array  # The last one that was tried,
    miss: Array  # and its e.
    end: Array  # NaN unless it is found, and +inf for an open side.
    going: Array
    checks: Array  # Whether the trial is an end that has been found already.
    steps: Array
    lowest: Array  # The least value that the profile has had.


def _roots_with_one_held(fit: Fit, own: Array) -> Array:
    """For each side, Z with Z Z' the covariance when its `own` coordinate is known.

    A coordinate without a standard error gets its unit for one, so that a descent can move it.
    """
    xp, scale = namespace(fit.x), positive_or_one(norm(fit.root.T))
    rows = [finite_or_zero(fit.root) * fit.is_known, xp.diag(xp.where(fit.is_known, 0, fit.unit))]
    root = (xp.linalg.qr(xp.concatenate(rows) / scale, mode="r") * scale).T
    held = root[own.argmax(1)]
    held = held / positive_or_one(norm(held))[:, None]
    return root - matvec(root, held)[..., None] * held[:, None]


def _least(
    fit: Fit, own: Array, roots: Array, starts: list[Array], wanted: Array, gain: Array
) -> tuple[Point, Array]:
    """Descents from the lower of two starts, with each one's `own` coordinate held.

    BFGS begins with the `roots` of `_roots_with_one_held`.

    It also gives whether each end is the least: not if the turns ran out, or a slope is NaN there.
    """
    xp, values = namespace(wanted), [fit.problem.values(x, wanted).value for x in starts]
    x = select((values[1] < values[0]) | xp.isnan(values[0]), starts[1], starts[0])
    box, unit = pinned(fit.box, own, x), xp.broadcast_to(fit.unit, x.shape)
    # Far along a valley, a parameter may be smaller than its unit by many powers of ten.
    tolerance = Tolerance(0 * unit, gain, fit.noise * abs(fit.value))

    def turn(state: tuple[Descent, Array, Array]) -> tuple[Descent, Array, Array]:
        (old, is_blind, turns), going = state, state[0].ending == GOING
        new = fit.problem.derivatives(select(going, old.trial, fit.x), going)
        descent = solvers.advance(fit.solver, old, new, box, tolerance)
        arrived = going & (descent.point.x == old.trial).all(-1)
        lacks = xp.isnan(new.gradient) & ~blocked(box, old.trial, new.gradient)
        return descent, xp.where(arrived, lacks.any(-1), is_blind), turns + 1

    first = fit.solver.init(x, unit, fit.blank)._replace(ending=xp.where(wanted, GOING, STALLED))
    if isinstance(fit.solver, BFGS):
        first = fit.solver.informed(first, roots)
    descent, is_blind, _ = repeat_while(
        lambda state: (state[0].ending == GOING).any() & (state[2] < _MOST_TURNS),
        turn,
        (first, xp.zeros_like(wanted), xp.zeros((), "int32")),
    )
    return descent.point, (descent.ending != GOING) & ~is_blind


def rounding_and_mismatch(fit: Fit, rise: Array) -> tuple[Array, Array]:
    """How far rounding alone moves f near x, and whether f at x differs from the fit's value.

    In a perfect fit, that rounding is all that there is to f.
    """
    xp, count = namespace(fit.x), 2 * len(fit.x)
    at = fit.problem.derivatives(xp.tile(fit.x, (count, 1)), xp.arange(count) == 0)
    eps = ROUNDINGS * max(precision(fit.value), fit.noise)
    noise = slack = eps * abs(fit.value)
    if at.factor is not None:
        terms = dot(norm(at.factor[0, :, :-1].T), abs(fit.x))
        error = ROUNDINGS * max(precision(fit.x), fit.noise) * terms
        noise, slack = error**2, slack + error * (error + xp.sqrt(fit.value))
    is_same = abs(at.value[0] - fit.value) <= _SAME * rise + slack / _SAME
    return noise + xp.finfo(fit.x.dtype).tiny ** DIGITS, ~is_same


def _to_check(sides: _Sides, own: np.ndarray, signs: np.ndarray, searched: Array) -> _Sides:
    """The sides, of which those that have an end will try it again from another side's point."""
    xp, count = namespace(sides.end), len(own)
    reached = signs[:, None] * sides.point.T[own.argmax(1)]
    others = sides.point[xp.where(np.eye(count, dtype=bool), -xp.inf, reached).argmax(1)]
    checks, zero = searched & xp.isfinite(sides.end), xp.zeros_like(sides.end)
    again = sides._replace(point=others, tangent=xp.zeros_like(others), trial=sides.end)
    again = again._replace(inner=sides.end, outer=zero + xp.inf, last=zero, miss=zero - 1)
    return select(checks, again, sides)._replace(going=checks, checks=checks)


class Intervals(NamedTuple):
    ends: Array  # [2, d], the lower and the upper ones.
    lost_at: Array  # [2, d], the last place inside for a side that is lost, and else NaN.
    gain: Array  # By how much the profiles have gone below the fit's value.


def intervals(fit: Fit, rise: Array, steps: Array, noise: Array) -> Intervals:
    """The first try is at `steps` from x, and NaN gives no interval. `noise` is f's rounding."""
    xp, x, dim = namespace(fit.x), fit.x, len(fit.x)
    own, signs = np.tile(np.eye(dim, dtype=bool), (2, 1)), np.repeat([-1, 1], dim).astype(x.dtype)
    centre, first, edge = xp.tile(x, 2), xp.tile(steps, 2), xp.concatenate(fit.box)
    fine = max(precision(x), fit.noise) ** _DIGITS
    far = xp.minimum((abs(centre) + xp.tile(fit.unit, 2) + first) / fine, abs(edge - centre))
    # Where rounding hides the rise, the model is linear over the interval, which the steps give.
    unit = xp.tile(fit.unit, 2)
    is_short = (first < unit) & (first <= fine * (abs(centre) + unit))
    is_linear = is_short & (noise > _ROUGH**2 * rise)
    rise = xp.maximum(rise, noise)
    roots = _roots_with_one_held(fit, own) if isinstance(fit.solver, BFGS) else None

    def step(old: _Sides) -> _Sides:
        t, place = old.trial, (centre + signs * old.trial)[:, None]
        ahead = old.point + (t - old.inner)[:, None] * old.tangent
        starts = [clip(fit.box, xp.where(own, place, start)) for start in (old.point, ahead)]
        point, is_least = _least(fit, own, roots, starts, old.going, fine**2 * rise)
        height = xp.where(point.violation == 0, xp.maximum(point.value - fit.value, 0), xp.inf)
        miss = (xp.sqrt(height / rise) - 1).astype(x.dtype)

        inside = miss < 0
        inner = xp.where(inside, t, old.inner)
        outer = xp.where(inside, xp.where(t < old.outer, old.outer, xp.inf), t)
        secant = t - miss * (t - old.last) / (miss - old.miss)
        usable = (secant > inner) & (secant < xp.where(outer < xp.inf, outer, GROWTH * t))
        trial = xp.where(outer < xp.inf, (inner + outer) / 2, GROWTH * t)
        trial = xp.minimum(xp.where(usable, secant, trial), far)
        # A bracket that closes on a jump may come of a descent that went astray. It gets another.
        closed = outer - inner <= fine * xp.maximum(inner, first)
        jumps = ~inside & (t == old.outer)
        is_near = abs(miss) <= _NEAR + xp.sqrt(noise / rise)
        is_barred = (point.violation > 0) & (point.value < xp.inf)
        found = is_least & ((abs(miss) <= fine) | (jumps & (is_near | is_barred)))
        is_open = inside & (t >= far)
        tangent = finite_or_zero((point.x - old.point) / (t - old.inner)[:, None])
        new = _Sides(
            trial=xp.where(closed, outer, trial),
            inner=inner,
            point=select(inside, point.x, old.point),
            tangent=select(inside, tangent, old.tangent),
            outer=outer,
            last=t,
            miss=miss,
            end=xp.where(is_open, xp.inf, xp.where(found, t, xp.nan)),
            going=~((abs(miss) <= fine) | is_open | jumps),
            checks=xp.zeros_like(old.checks),
            steps=old.steps + 1,
            lowest=xp.where(point.violation == 0, xp.fmin(old.lowest, point.value), old.lowest),
        )
        new = select(old.checks & ~(miss < -_NEAR), old._replace(going=~old.checks), new)
        return select(old.going, new, old)

    # The first tangent is that of the linear model.
    covariance = matmul(fit.root.T, fit.root)
    along = finite_or_zero(covariance / xp.diagonal(covariance)[:, None])
    zero, still = xp.zeros_like(centre), (first == 0) | (far == 0) | is_linear
    sides = _Sides(
        trial=finite_or_zero(xp.minimum(first, far)),
        inner=zero,
        point=xp.tile(x, (2 * dim, 1)),
        tangent=xp.concatenate([-along, along]),
        outer=zero + xp.inf,
        last=zero,
        miss=zero - 1,
        end=xp.where(still, xp.minimum(first, far), xp.nan),
        going=~still & xp.isfinite(first),
        checks=zero > 0,
        steps=zero.astype("int32"),
        lowest=xp.full(2 * dim, fit.value),
    )

    def followed(_: Array, sides: _Sides) -> _Sides:
        sides = repeat_while(lambda now: (now.going & (now.steps < _MOST_STEPS)).any(), step, sides)
        return _to_check(sides, own, signs, ~still)

    sides = repeat_for(2, followed, sides)
    is_lost = xp.isnan(sides.end) & xp.isfinite(first)
    ends = xp.where((sides.end == xp.inf) | is_lost, edge, centre + signs * sides.end)
    lost_at = xp.where(is_lost, centre + signs * sides.inner, xp.nan)
    return Intervals(ends.reshape(2, dim), lost_at.reshape(2, dim), fit.value - sides.lowest.min())
