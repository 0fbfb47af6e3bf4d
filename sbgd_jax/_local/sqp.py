"""Sequential quadratic programming, with BFGS and a line search on an exact penalty.

It minimizes f(x) for l <= c(x) <= u and lower <= x <= upper. With g the gradient of f, A the
Jacobian of c, and B an approximation of the Hessian of the Lagrangian f + y'c, a direction p solves

    minimize g'p + p'B p / 2  subject to  l <= c + A p <= u,  lower <= x + p <= upper.        (1)

B is kept as a factor of its inverse, Z Z', so (1) has the Hessian I in the coordinates of Z. The
step along p has to lower the merit function

    f + sum_i w_i v_i,  where v_i is the violation of constraint i.                           (2)

With y the multipliers of (1), the weights follow w <- max(m, (w + m) / 2) for m = MARGIN |y|,
which makes p a direction of descent. B is updated with the change q of the Lagrangian's gradient
over the step s. That may show no positive curvature, so q is first blended with B s until
s'q >= DAMPING s'B s.

If the descent stalls, B begins anew. If that is at an infeasible point, the penalty was too weak,
so the multipliers' limit and the first weights are multiplied by ELASTIC (as in SNOPT).

A fit begins with the B of Gauss and Newton, and any other problem with a diagonal one.

References: M. J. D. Powell, "A fast algorithm for nonlinearly constrained optimization
calculations", Lecture Notes in Mathematics 630 (1978). Nocedal and Wright, Numerical Optimization,
chapter 18.
"""

import dataclasses
from typing import NamedTuple

from sbgd_jax._local import active_set, geometry, line_search, solver
from sbgd_jax._local.geometry import ROUNDINGS, Box, is_near, precision, rounding
from sbgd_jax._local.inverse_hessian import Factored
from sbgd_jax._local.line_search import EXPANSION, Line
from sbgd_jax._local.solver import Constraints, Descent, Evaluation, Point, Tolerance
from sbgd_jax._local.svd import values_and_axes
from sbgd_jax._runtime.arrays import (
    Array,
    barrier,
    dot,
    finite_or_zero,
    if_any,
    matmul,
    matvec,
    namespace,
    norm,
    positive_or_one,
    select,
    vecmat,
    when,
)

DAMPING = 0.2  # Powell's value.
MARGIN = 1.5  # A weight over its multiplier. At 1, the merit would be level towards feasibility.
# A multiplier of (1) may be this many times what the gradient and the violations call for. Beyond
# that, the linearized constraints count as contradictory. The penalty is raised by this factor too.
ELASTIC = 1e3
# A descent is stuck outside the feasible set if a step can remove only this share of the penalty.
HOPELESS = 1e-4
MOST_RESETS = 2  # B begins anew at most so often in a descent that stalls. SLSQP resets it too.
# A thorough descent's first B is too small by the precision to this power. More than that would
# cost the solution of (1) too many digits.
OPTIMISM_ROOT = 1 / 4


class Direction(NamedTuple):
    """The solution of (1)."""

    p: Array
    bp: Array  # B p
    multipliers: Array  # Of the constraints, and then of any bounds.
    elastic: Array  # Whether the linearized constraints contradict each other.
    aim: Array  # As in `Factored`.


class Memory(NamedTuple):
    at: Evaluation  # The iterate's evaluation, with 0 for derivatives that are not finite.
    hessian: Factored
    direction: Direction
    weights: Array
    line: Line
    radius: Array  # The longest first trial of a line search, in units.
    fresh: Array  # Whether the trial is the iterate, at which B begins anew,
    resets: Array  # and how often that has been so since the start.
    boost: Array  # The factor by which the penalty has been raised.


class _Judgement(NamedTuple):
    """What a trial has shown."""

    outcome: line_search.Outcome
    noise: Array  # Of the merit function.
    hidden: Array  # Whether its change is lost in that noise.


@dataclasses.dataclass(frozen=True)
class SQP:
    """`radius` is the greatest length of the first trial, in units."""

    radius: float
    bounded: bool
    thorough: bool = False

    def init(self, x: Array, unit: Array, blank: Evaluation) -> Descent:
        xp, zeros = namespace(x), namespace(x).zeros_like(x)
        zero, weights = zeros[..., 0], xp.zeros_like(blank.jacobian[..., 0])
        multipliers = xp.concatenate([weights, zeros], axis=-1) if self.bounded else weights
        direction = Direction(zeros, zeros, multipliers, zero > 0, zeros)
        line, hessian = line_search.begin(zero, zero, zero), Factored.of_units(unit)
        radius, fresh, resets = zero + self.radius, zero == 0, zero.astype("int32")
        memory = Memory(blank, hessian, direction, weights, line, radius, fresh, resets, zero + 1)
        return solver.start(x, unit, blank.value, memory)

    def tell(self, descent: Descent, new: Evaluation, box: Box, tolerance: Tolerance) -> Descent:
        xp, old, unit = namespace(descent.trial), descent.memory, descent.unit
        gradient, jacobian = finite_or_zero(new.gradient), finite_or_zero(new.jacobian)
        new, x = new._replace(gradient=gradient, jacobian=jacobian), descent.point.x
        line, judged = _judged(descent, new, tolerance.finest_step(x, self.thorough), tolerance)
        outcome, s = judged.outcome, descent.trial - x
        moves = old.fresh | outcome.accepted
        at, x = barrier(select(moves, new, old.at)), select(moves, descent.trial, x)

        # If the line search is over, update B, unless the multipliers price a contradiction.
        over = barrier(old.fresh | outcome.finished | (outcome.across & self.thorough))
        learns = over & ~old.fresh & ~old.direction.elastic
        hessian = if_any(learns, lambda h: _updated(h, old, new, s, learns), old.hessian)
        hessian = when(old.fresh.any(), lambda h: self._begun(h, at, unit, old), hessian)

        # Then solve (1), set the weights of (2), and search along the new direction.
        asks = over & (descent.ending == solver.GOING) & xp.isfinite(at.value)
        direction = if_any(
            asks,
            lambda last: select(asks, _direction(hessian, at, x, box, old, asks), last),
            old.direction,
        )
        weights = barrier(select(over, _weights(old, direction), old.weights))
        slope = barrier(_predicted_change(at, weights, direction.p))
        taken = xp.where(outcome.finished, (abs(s) / unit).max(-1), 0)
        radius = xp.maximum(old.radius, EXPANSION * taken)
        step = xp.minimum(radius / (abs(direction.p) / unit).max(-1), 1)
        onward = line_search.begin(step, xp.minimum(slope, -precision(x) * judged.noise), step)
        now = old._replace(at=at, hessian=hessian._replace(aim=direction.aim), direction=direction)
        now = now._replace(weights=weights, line=select(over, onward, line), radius=radius)

        tolerated = geometry.tolerated_violations(at.jacobian, x, unit, box)
        point = _ranked(now, x, tolerated + tolerance.violation)
        converged, stuck = self._prospects(now, point, descent.point, slope, judged, tolerance)
        stalls = xp.where(over, stuck & ~converged, outcome.failed)
        # Beginning anew at once helps only after the optimistic B, with which (1) may be inexact.
        differs = ~old.fresh | (self.thorough & (old.resets == 0))
        fresh = stalls & differs & (old.resets < MOST_RESETS)
        ending = xp.where(stalls & ~fresh, solver.STALLED, solver.GOING)
        boost = xp.where(fresh & (point.violation > 0), ELASTIC * old.boost, old.boost)
        return Descent(
            point=select(xp.isfinite(point.value), point, solver.unevaluated(x, at.value)),
            trial=select(fresh, x, x + now.line.step[..., None] * direction.p),
            ceiling=xp.full_like(at.value, xp.inf),
            predicted=-now.line.slope * now.line.step,
            unit=unit,
            ending=xp.where(over & converged, solver.CONVERGED, ending),
            memory=now._replace(fresh=fresh, resets=old.resets + fresh, boost=boost),
        )

    def _prospects(
        self,
        now: Memory,
        point: Point,
        last: Point,
        slope: Array,
        judged: _Judgement,
        tolerance: Tolerance,
    ) -> tuple[Array, Array]:
        """For a new direction: whether the KKT conditions hold, and whether it leads nowhere."""
        feasible = point.violation == 0
        short = is_near(point.x, point.x + now.direction.p, tolerance.step)
        small = abs(slope) <= tolerance.reduction + judged.noise
        converged = ((short | judged.hidden) & small) if self.thorough else (short | small)

        penalty = dot(now.weights, now.at.constraints.violations)
        contradictory = now.direction.elastic & (-slope <= HOPELESS * penalty)
        # With multipliers of 0, the merit does not show a violation. Each step must then halve it.
        persists = (last.violation > 0) & ~(point.violation < last.violation / 2)
        persists &= judged.hidden & small & ~now.fresh
        ascends = ~(slope < 0) & ~small
        return feasible & converged, ascends | (~feasible & (contradictory | persists))

    def _begun(self, hessian: Factored, at: Evaluation, unit: Array, old: Memory) -> Factored:
        """The approximation in which the fresh descents have their first B."""
        xp, eps = namespace(unit), precision(unit)
        if at.factor is None:
            # Without constraints, the first step would be one unit long, or far longer.
            length = xp.where(self.thorough & (old.resets == 0), eps**-OPTIMISM_ROOT, 1)
            size = length.astype(unit.dtype) / positive_or_one(abs(at.gradient * unit).max(-1))
            root = Factored.of_units(unit).root * xp.sqrt(size)[..., None, None]
        else:
            r = finite_or_zero(at.factor[..., :-1])
            scale = norm(r.mT)
            scale = xp.where(scale > 0, scale, positive_or_one(xp.sqrt(at.value))[..., None] / unit)
            sigma, v = values_and_axes(finite_or_zero(r / scale[..., None, :]))
            # Directions that the data hardly determine get long steps only in a thorough descent.
            floor = eps ** (2 * OPTIMISM_ROOT if self.thorough else OPTIMISM_ROOT / 2)
            root = v / (2**0.5 * scale[..., None] * xp.maximum(sigma, floor)[..., None, :])
        root = select(old.fresh, root, hessian.root)
        return hessian._replace(root=root, scaled=hessian.scaled | old.fresh)


def _judged(
    descent: Descent, new: Evaluation, finest: Array, tolerance: Tolerance
) -> tuple[Line, _Judgement]:
    """Tell the line search the change of (2). Where rounding hides it, trust the model."""
    xp, old = namespace(descent.trial), descent.memory
    slopes = abs(old.at.gradient) + vecmat(old.weights, abs(old.at.jacobian))
    noise = barrier(ROUNDINGS * rounding(old.at.value, slopes, descent.point.x) + tolerance.noise)
    rise = _merit(new, old.weights) - _merit(old.at, old.weights)
    hidden = (descent.predicted <= noise) & (rise <= noise)
    line, outcome = line_search.tell(
        old.line,
        barrier(xp.where(hidden, -descent.predicted, rise)),
        _slope(new, old.weights, old.direction.p),
        line_search.resolution(old.direction.p, finest),
    )
    return line, _Judgement(outcome, noise, hidden)


def _ranked(now: Memory, x: Array, tolerated: Array) -> Point:
    """The iterate, with a penalty so that a tolerated violation cannot make it rank lower."""
    violations = now.at.constraints.violations
    worst = namespace(x).where((violations <= tolerated).all(-1), 0, violations.max(-1))
    return Point(x, now.at.value + 2 * dot(now.weights, violations), worst)


def _predicted_change(at: Evaluation, weights: Array, p: Array) -> Array:
    """The change of (2) over the step p, with f and c linearized."""
    linearized = at.constraints._replace(values=at.constraints.values + matvec(at.jacobian, p))
    return dot(at.gradient, p) + dot(weights, linearized.violations - at.constraints.violations)


def _weights(old: Memory, direction: Direction) -> Array:
    """The next weights of (2). Those from contradictory constraints are no guide, and are reset."""
    xp, count = namespace(old.weights), old.weights.shape[-1]
    least = MARGIN * abs(direction.multipliers[..., :count])
    last = select(old.direction.elastic, 0, old.weights)
    last = select(old.fresh, old.boost[..., None] * least, last)
    return xp.maximum(least, (last + least) / 2)


def _merit(at: Evaluation, weights: Array) -> Array:
    return at.value + dot(weights, at.constraints.violations)


def _slope(at: Evaluation, weights: Array, p: Array) -> Array:
    """The slope of the merit function along p."""
    xp, (values, lower, upper) = namespace(p), at.constraints
    pushes = xp.where(values > upper, weights, xp.where(values < lower, -weights, 0))
    return dot(at.gradient + vecmat(pushes, at.jacobian), p)


def _updated(hessian: Factored, old: Memory, new: Evaluation, s: Array, who: Array) -> Factored:
    """Powell's damped BFGS update."""
    xp, direction = namespace(s), old.direction
    multipliers = direction.multipliers[..., : old.weights.shape[-1]]
    q = new.gradient - old.at.gradient + vecmat(multipliers, new.jacobian - old.at.jacobian)
    bs = old.line.step[..., None] * direction.bp
    sq, sbs = dot(s, q), dot(s, bs)
    theta = xp.where(sq >= DAMPING * sbs, 1, (1 - DAMPING) * sbs / (sbs - sq))[..., None]
    return hessian.updated(s, barrier(theta * q + (1 - theta) * bs), who, xp.ones(s.shape, bool))


def _direction(
    hessian: Factored, at: Evaluation, x: Array, box: Box, old: Memory, who: Array
) -> Direction:
    """Solve (1), beginning with the last multipliers."""
    xp, root, count = namespace(x), hessian.root, at.jacobian.shape[-2]
    rows, (values, lower, upper) = matmul(at.jacobian, root), at.constraints
    if box is not None:
        rows = xp.concatenate([rows, root], axis=-2)
        values, lower, upper = (
            xp.concatenate([own, xp.broadcast_to(side, x.shape)], axis=-1)
            for own, side in zip(at.constraints, (x, *box), strict=True)
        )
    lengths = barrier(positive_or_one(norm(rows)))
    low = xp.where(lower > -xp.inf, (lower - values) / lengths, -xp.inf)
    high = xp.where(upper < xp.inf, (upper - values) / lengths, xp.inf)
    q = vecmat(at.gradient, root)
    force = norm(q) + Constraints(xp.zeros_like(low), low, high).violations.max(-1)
    limit = (ELASTIC * old.boost * force)[..., None]
    limit = xp.where(xp.arange(rows.shape[-2]) < count, limit, xp.inf)  # Bounds always hold.
    guess = select(old.fresh, 0, old.direction.multipliers * lengths)
    problem = q, finite_or_zero(rows / lengths[..., None]), low, high, guess
    u, prices = active_set.solve(*barrier(problem), limit.astype(x.dtype), who)

    hessian, heading, length = hessian.towards(u)
    p, multipliers = heading * length[..., None], prices / lengths
    bp = -(at.gradient + vecmat(multipliers[..., :count], at.jacobian))
    if box is not None:
        # The step goes a little too far, so that clipping puts it exactly on the bound.
        pushes, beyond = multipliers[..., count:], 1 + ROUNDINGS * precision(x)
        p = xp.where(pushes != 0, beyond * (xp.where(pushes > 0, box[1], box[0]) - x), p)
        bp = bp - pushes
    elastic = ((abs(prices) >= limit) & (prices != 0)).any(-1)
    return Direction(finite_or_zero(p), bp, finite_or_zero(multipliers), elastic, hessian.aim)
