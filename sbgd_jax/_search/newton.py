"""Lanes that step to the minimum of a damped model: of squares, of a Lagrangian, or of both.

While a lane descends, its `height` is its merit. Once it has ended, that is its point's rank.
"""

from typing import Any

from sbgd_jax._descent.backend import Array, Backend
from sbgd_jax._search import model as models
from sbgd_jax._search import multipliers, subproblem
from sbgd_jax._search import penalty as penalties
from sbgd_jax._search.descent import CONVERGED, DROPPED, FINEST, SHORT, UNBOUNDED, Lanes
from sbgd_jax._search.model import Answer, chosen, is_stepping
from sbgd_jax._search.space import Space, move, offset, stretch

_DESCENT = 1e-4  # The share of its promise that a step has to gain.
# The idle steps that end a descent: any, one at the best height, and one that is infeasible.
_IDLE, _IDLE_IF_THOROUGH, _IDLE_IF_INFEASIBLE = 1, 2, 12
_BOLD = 10  # A Gauss-Newton step may be this many times as long as a blind one.
_LONGEST = 2000  # Steps, and 100 more for each coordinate.


def units_at(xp: Any, space: Space, x: Array, log: Array) -> tuple[Array, Array]:
    """[n, d] each: how far x moves for a unit of step, and its size in those units."""
    units = (stretch(xp, space, x, log) + 0 * x).T
    return units, xp.maximum(abs(x).T / units, FINEST)


def take_in(ops: Backend, space: Space, lanes: Lanes, answer: Answer) -> tuple[Lanes, Array]:
    """Accept or reject each lane's trial, and learn from it. Also gives the trials' ranks."""
    xp, old, s, on = ops.xp, lanes.memory, lanes.step.T, is_stepping(lanes)
    units, sizes = units_at(xp, space, lanes.trial, lanes.log)
    new, born = models.in_units(ops, answer, units), on & (lanes.age == 0)
    value = xp.where(born, new.value, models.merit(xp, new, old.penalty))
    finite = xp.isfinite(value)
    if new.rows is not None:
        finite &= xp.isfinite(new.rows.violations(xp)).all(1)
    gain = xp.where(born | ~on, 0, lanes.height) - xp.where(finite, value, 0)
    # Where rounding hides the gain, the model still shows the way.
    level = old.is_level
    enough = xp.where(level, gain >= -8 * old.noise, gain > _DESCENT * old.promise)
    accepted = on & finite & (born | enough)
    damping = _damping(xp, lanes, new, xp.where(finite, gain, -xp.inf), accepted)

    model = old._replace(
        at=chosen(xp, accepted, new, old.at),
        singular=chosen(xp, accepted, models.singular_in(xp, answer), old.singular),
        damping=xp.where(on, damping, old.damping),
        idle=xp.where(born | (accepted & ~level), 0, old.idle),
    )
    if old.penalty is not None:
        model = multipliers.update(ops, lanes, model, new, accepted, sizes)
    noise = models.noise_of(ops, model.at, model.penalty, sizes)
    model = model._replace(
        noise=xp.where(accepted, noise, old.noise), promise=xp.where(born, xp.inf, old.promise)
    )
    x = xp.where(accepted, lanes.trial, lanes.x)
    height = xp.where(
        accepted | (on & ~born), models.merit(xp, model.at, model.penalty), lanes.height
    )
    lanes = lanes._replace(
        x=x, height=height, memory=model, age=lanes.age + 1, step=xp.where(accepted, s.T, 0)
    )
    return lanes, models.heights(ops, model, new, sizes)


def _first_damping(xp: Any, at: Answer, radius: Array) -> Array:
    """It keeps the first step within about the radius."""
    slopes = abs(at.gradient)
    if at.curvature is None:
        return slopes.max(1) / radius
    # Its own curvature holds a stiff coordinate back. Damping for its sake would freeze the others.
    radius = _BOLD * radius
    needed = slopes / radius[:, None] - xp.diagonal(at.curvature, axis1=1, axis2=2)
    return xp.maximum(needed.max(1), slopes.min(1) / radius / 10)


def _damping(xp: Any, lanes: Lanes, new: Answer, gain: Array, accepted: Array) -> Array:
    """It falls while the model foretells the gain, and else takes up the missed curvature."""
    old, square = lanes.memory, (lanes.step**2).sum(0)
    level = old.is_level
    good, promise = accepted & (level | (gain > old.promise / 4)), old.promise
    falls = xp.where(level | (gain > 0.9 * promise), 0.1, xp.where(gain > promise / 2, 0.4, 1))
    missed = xp.minimum(promise - xp.minimum(gain, promise), 6 * promise) * xp.where(accepted, 1, 2)
    raised = xp.maximum(
        old.damping + missed / xp.where(square > 0, square, xp.inf), 2 * old.damping
    )
    first = _first_damping(xp, new, xp.where(lanes.radius > 0, lanes.radius, 1))
    damping = xp.where(lanes.age == 0, first, xp.where(good, falls * old.damping, raised))
    info = xp.finfo(square.dtype)
    return xp.minimum(xp.maximum(damping, float(info.tiny) ** 0.9), float(info.max) ** 0.9).astype(
        square.dtype
    )


def _subproblem(ops: Backend, space: Space, lanes: Lanes) -> subproblem.Quadratic:
    xp, model = ops.xp, lanes.memory
    at, penalty, squares, box = model.at, model.penalty, None, None
    matrix = model.damping[:, None, None] * xp.eye(len(lanes.x), dtype=lanes.x.dtype)
    matrix = sum((part for part in (at.curvature, model.learnt) if part is not None), matrix)
    if space.lower is not None:
        box = tuple(offset(xp, space, lanes.x, side, lanes.log).T for side in space.box)
        stays = model.singular & ((box[0] >= 0) | (box[1] <= 0))  # As at the end of a root.
        box = tuple(xp.where(stays, 0, side) for side in box)
    if penalty is None:
        return subproblem.Quadratic(matrix, at.gradient, box, None)
    normals = at.normals / penalty.scale[:, :, None]
    squares = subproblem.Squares(normals, penalty.weights, *penalty.sides(at.rows))
    return subproblem.Quadratic(
        matrix, at.gradient + penalty.gradient(ops, at.rows, at.normals), box, squares
    )


def next_trial(
    ops: Backend, space: Space, lanes: Lanes, leads: Array, polishes: Array, vouches: Array
) -> Lanes:
    """Choose each lane's next point, or end its descent.

    A lane that `leads` goes on while its steps shrink. It converges, as one does that `polishes`,
    where the others are dropped. One that `vouches` may not be dropped.
    """
    xp, model, x, on = ops.xp, lanes.memory, lanes.x, is_stepping(lanes)
    problem = _subproblem(ops, space, lanes)
    step, promise, solved, *_ = subproblem.solve(ops, problem, ~on)
    sizes, eps = units_at(xp, space, x, lanes.log)[1], float(xp.finfo(x.dtype).eps)
    # A lane whose first point is not finite still holds the model of its last descent.
    rank = xp.where(lanes.height < xp.inf, models.heights(ops, model, model.at, sizes), xp.inf)
    feasible = rank < (xp.inf if model.penalty is None else 2 * penalties.ceiling(xp, rank.dtype))

    level, thorough = model._replace(promise=promise).is_level, leads | polishes
    shrinks = (
        (promise < 0.7 * model.promise)
        & (abs(lanes.step) > 0).any(0)
        & (abs(step) > 2 * eps * sizes).any(1)
    )
    fine = shrinks & (~feasible | (leads & (promise > eps**0.5 * model.noise)))
    idle = model.idle + (level & ~fine)
    over = idle >= xp.where(
        feasible, xp.where(thorough, _IDLE_IF_THOROUGH, _IDLE), _IDLE_IF_INFEASIBLE
    )
    over |= ~(lanes.height < xp.inf) | (lanes.age > _LONGEST + 100 * len(x))
    if model.penalty is not None:
        over |= model.penalty.is_strained(xp) & ~feasible
    runs_off = (abs(x - space.middle) / space.unit).max(0) > eps**-2
    end = xp.where(thorough, CONVERGED, DROPPED)
    if model.at.curvature is None:
        end = xp.where(runs_off, UNBOUNDED, end)
    end = xp.where(feasible, end, xp.where(vouches, SHORT, DROPPED))
    ends = on & (over | runs_off)

    step = xp.where((on & ~ends)[:, None], step, 0).T
    trial = move(xp, space, x, step, lanes.log)
    if problem.box is not None:  # Rounding may not keep it off a bound.
        low, high = (side.T for side in problem.box)
        trial = xp.where((step <= low) & (step < 0), space.lower, trial)
        trial = xp.where((step >= high) & (step > 0), space.upper, trial)
    return lanes._replace(
        height=xp.where(ends, rank, lanes.height),
        gradient=problem.gradient.T,
        trial=trial,
        step=offset(xp, space, x, trial, lanes.log),
        memory=model._replace(promise=promise, idle=idle, solved=solved),
        end=xp.where(ends, end, lanes.end),
    )
