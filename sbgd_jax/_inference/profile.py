"""Confidence intervals from the profile likelihood, all in one batch.

With f the sum of squares and x* its minimizer, the profile of coordinate i is

    P(t) = the least f(x) for which x_i = x*_i + t.

The interval is the range round t = 0 in which P(t) <= f(x*) + rise. On each side, its end is a root
of

    e(t) = sqrt((P(t) - f(x*)) / rise) - 1,

which is a straight line if the model is linear. The secant method finds it, with bisection as a
safeguard. Each P(t) is a descent that starts from the furthest point inside the interval, or on the
tangent of the path to that point, so that it stays in the valley of x*. A side is open if the
profile is still low at a bound, or very far out.

Reference: D. M. Bates and D. G. Watts, Nonlinear Regression Analysis and Its Applications (1988),
section 6.1.
"""

from typing import NamedTuple

import numpy as np

from sbgd_jax._local import solver as solvers
from sbgd_jax._local.geometry import clip, pinned, precision
from sbgd_jax._local.solver import GOING, STALLED, Descent, Evaluation, Point, Solver, Tolerance
from sbgd_jax._problem.problem import Problem
from sbgd_jax._runtime.arrays import Array, finite_or_zero, namespace, repeat_while, select

GROWTH = 3  # The most that t grows in a step, so that a descent begins near its valley.
_DIGITS = 1 / 3  # A root of e has this share of the digits, and "far out" is as many digits away.
_MOST_STEPS, _MOST_TURNS = 100, 500  # The limits of the secant method and of a descent.


class Fit(NamedTuple):
    """What is profiled. The problem gets batches of 2 d points."""

    problem: Problem
    solver: Solver
    blank: Evaluation  # As in `Solver.init`.
    box: tuple[Array, Array]
    x: Array
    value: Array
    covariance: Array  # It gives the first tangents, and must be finite.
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
    end: Array  # NaN until it is found, and +inf for an open side.
    going: Array
    steps: Array


def _least(fit: Fit, own: Array, starts: list[Array], wanted: Array, gain: Array) -> Point:
    """Descents from the lower of two starts, with each one's `own` coordinate held."""
    xp, values = namespace(wanted), [fit.problem.values(x, wanted).value for x in starts]
    x = select((values[1] < values[0]) | xp.isnan(values[0]), starts[1], starts[0])
    box, unit = pinned(fit.box, own, x), xp.broadcast_to(fit.unit, x.shape)
    tolerance = Tolerance(precision(x) * unit, gain, fit.noise * fit.value)

    def turn(state: tuple[Descent, Array]) -> tuple[Descent, Array]:
        descent, going = state[0], state[0].ending == GOING
        new = fit.problem.derivatives(select(going, descent.trial, fit.x), going)
        return solvers.advance(fit.solver, descent, new, box, tolerance), state[1] + 1

    first = fit.solver.init(x, unit, fit.blank)._replace(ending=xp.where(wanted, GOING, STALLED))
    return repeat_while(
        lambda state: (state[0].ending == GOING).any() & (state[1] < _MOST_TURNS),
        turn,
        (first, xp.zeros((), "int32")),
    )[0].point


def intervals(fit: Fit, rise: Array, steps: Array) -> tuple[Array, Array]:
    """The lower and upper ends [d], with a first try at `steps` from x. NaN gives no interval."""
    xp, x, dim = namespace(fit.x), fit.x, len(fit.x)
    own, signs = np.tile(np.eye(dim, dtype=bool), (2, 1)), np.repeat([-1, 1], dim).astype(x.dtype)
    centre, first, edge = xp.tile(x, 2), xp.tile(steps, 2), xp.concatenate(fit.box)
    fine = max(precision(x), fit.noise) ** _DIGITS
    far = xp.minimum((abs(centre) + xp.tile(fit.unit, 2) + first) / fine, abs(edge - centre))

    def step(old: _Sides) -> _Sides:
        t, place = old.trial, (centre + signs * old.trial)[:, None]
        ahead = old.point + (t - old.inner)[:, None] * old.tangent
        starts = [clip(fit.box, xp.where(own, place, start)) for start in (old.point, ahead)]
        point = _least(fit, own, starts, old.going, fine**2 * rise)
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
        found = (abs(miss) <= fine) | (~inside & (t == old.outer))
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
            going=~(found | is_open),
            steps=old.steps + 1,
        )
        return select(old.going, new, old)

    # The first tangent is that of the linear model.
    along = finite_or_zero(fit.covariance / xp.diagonal(fit.covariance)[:, None])
    zero, still = xp.zeros_like(centre), (first == 0) | (far == 0)
    sides = _Sides(
        trial=finite_or_zero(xp.minimum(first, far)),
        inner=zero,
        point=xp.tile(x, (2 * dim, 1)),
        tangent=xp.concatenate([-along, along]),
        outer=zero + xp.inf,
        last=zero,
        miss=zero - 1,
        end=xp.where(still, zero, xp.nan),
        going=~still & xp.isfinite(first),
        steps=zero.astype("int32"),
    )
    sides = repeat_while(lambda now: (now.going & (now.steps < _MOST_STEPS)).any(), step, sides)
    ends = xp.where(sides.end == xp.inf, edge, centre + signs * sides.end)
    return ends[:dim], ends[dim:]
