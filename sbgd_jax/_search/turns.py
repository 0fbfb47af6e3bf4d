"""The turn of the lanes, which ask for their `trial`, and which kind of turn comes next."""

from typing import Any

from sbgd_jax._descent.backend import Array, Backend, column
from sbgd_jax._descent.line import Point
from sbgd_jax._search import archive, descent, newton, testing
from sbgd_jax._search.model import Answer, grain_of
from sbgd_jax._search.plan import Plan
from sbgd_jax._search.space import offset
from sbgd_jax._search.state import (
    DESCEND,
    DONE,
    EVOLVE,
    GUEST,
    POLISH,
    RENEW,
    SCREEN,
    TEST,
    VERIFY,
    Goal,
    Search,
    Task,
    is_infeasible,
    slack_of,
    tie_of,
)


def tell_trials(ops: Backend, plan: Plan, task: Task, search: Search, answer: Answer) -> Search:
    """Advance the lanes."""
    xp, before, roles = ops.xp, search.lanes, search.roles
    search = (_step_by_model if plan.form.has_model else _step_by_slopes)(
        ops, plan, task, search, answer
    )
    leader = search.homes.heights.min()
    if not plan.form.constraints:  # A merit may be lower than any feasible point.
        leader = xp.minimum(leader, xp.where(roles < GUEST, search.lanes.height, xp.inf).min())
    spared = (roles >= POLISH) | ~task.goal.exchange
    lanes = descent.shed(xp, before, search.lanes, leader, spared, plan.form.squares)
    search = search._replace(
        lanes=lanes, ledger=search.ledger._replace(steps=search.ledger.steps + 1)
    )

    def test(search: Search) -> Search:
        who, old = roles == TEST, search.test
        if plan.form.constraints:
            best = Point(search.best.x, search.ledger.checking + slack_of(xp, search))
            lanes, new = testing.under_constraints(
                ops, task.space, search.lanes, who, old, answer, best
            )
        else:
            lanes, new = testing.advance(ops, task.space, search.lanes, who, old, answer)
        return search._replace(lanes=lanes, test=new)

    search = ops.shortcut(~(roles == TEST).any(), test, search)
    if plan.form.has_model:
        search = _prefer_ends(xp, task, search, (before.end == descent.GOING) & (roles != TEST))
    return schedule(xp, plan, task.goal, search, plan.turn_cost)


def _count_trials(xp: Any, plan: Plan, goal: Goal, search: Search, heights: Array) -> Search:
    n = affordable(xp, plan, goal)
    return count_in(xp, plan, search, search.lanes.trial, heights, n * (1 + plan.differences), n)


def _step_by_slopes(ops: Backend, plan: Plan, task: Task, search: Search, answer: Answer) -> Search:
    xp, values, target = ops.xp, answer.value, task.goal.target
    search = _count_trials(
        xp, plan, task.goal, search, xp.where(xp.isfinite(values), values, xp.inf)
    )
    lanes = descent.take_in(ops, task.space, search.lanes, values, answer.gradient)
    # Past the target, the polish need only be fine beside the margin that it has won.
    best = search.best.height
    margin = xp.where((best <= target) & (target < xp.inf), target - best, 0)
    floor = float(xp.finfo(values.dtype).eps) * margin
    thorough = (lanes.height <= best) | (search.roles >= POLISH)
    return search._replace(
        lanes=descent.next_trial(ops, task.space, lanes, thorough, search.best.x, floor)
    )


def _step_by_model(ops: Backend, plan: Plan, task: Task, search: Search, answer: Answer) -> Search:
    xp, roles, old = ops.xp, search.roles, search.best.height
    lanes, heights = newton.take_in(ops, task.space, search.lanes, answer)
    search = _count_trials(xp, plan, task.goal, search, heights)

    def measured(_: Array) -> Array:
        sizes = newton.units_at(xp, task.space, lanes.x, lanes.log)[1]
        grains = xp.where(is_infeasible(xp, search, heights), 0, grain_of(ops, lanes.memory, sizes))
        return grains[heights.argmin()]

    grain = ops.when(search.best.height < old, measured, search.ledger.grain)
    search = search._replace(ledger=search.ledger._replace(grain=grain))
    leads = lanes.height <= search.best.height + slack_of(xp, search)
    return search._replace(
        lanes=newton.next_trial(ops, task.space, lanes, leads, roles >= POLISH, roles >= VERIFY)
    )


def _prefer_ends(xp: Any, task: Task, search: Search, who: Array) -> Search:
    """Among points that are equally low, take one where a descent has just converged.

    A model finds more digits than values can tell apart. Of two such minima, as a fit has if a sign
    is free, the one nearer to x0 is meant.
    """
    lanes, best, space = search.lanes, search.best, task.space
    ceiling = best.height + tie_of(xp, search)
    ceiling = xp.where(
        best.height <= task.goal.target, xp.minimum(ceiling, task.goal.target), ceiling
    )
    own, others = (abs(offset(xp, space, space.x0, x, False)).sum(0) for x in (best.x, lanes.x))
    meant = (others < own) | archive.same(xp, space, best.x, lanes.x)
    who = who & (lanes.end == descent.CONVERGED) & (lanes.height <= ceiling) & meant
    index = xp.where(who, others, xp.inf).argmin()
    x = xp.where(who.any(), column(xp, lanes.x, index), best.x)
    return search._replace(best=Point(x, xp.where(who.any(), lanes.height[index], best.height)))


def affordable(xp: Any, plan: Plan, goal: Goal) -> Array:
    """The lanes that are used. Only a traced budget can be too small for all of them."""
    return xp.minimum(plan.lanes, xp.maximum(goal.max_evals // (1 + plan.differences), 1))


def count_in(
    xp: Any,
    plan: Plan,
    search: Search,
    points: Array,
    heights: Array,
    values: Array,
    gradients: Array,
) -> Search:
    """Count a turn's evaluations, and keep the best point."""
    index, ledger, best = heights.argmin(), search.ledger, search.best
    # See `_prefer_ends`.
    lower = heights[index] < (
        best.height - tie_of(xp, search) if plan.form.has_model else best.height
    )
    x = xp.where(lower, column(xp, points, index), best.x)
    counts = {
        "turns": ledger.turns + 1,
        "nfev": ledger.nfev + values,
        "njev": ledger.njev + gradients,
    }
    return search._replace(
        best=Point(x, xp.where(lower, heights[index], best.height)),
        ledger=ledger._replace(**counts),
    )


def schedule(xp: Any, plan: Plan, goal: Goal, search: Search, spent: Array) -> Search:
    """Charge the turn that is over to its kind, and choose the next."""
    ledger = search.ledger
    owed = ledger.owed + xp.where(xp.arange(3) == ledger.phase, spent, 0)
    left, reached = goal.max_evals - ledger.nfev, search.best.height <= goal.target
    phase = xp.where(ledger.nfev < goal.n_starts, SCREEN, owed.argmin())
    finishes_cloud = (ledger.njev == 0) & (search.cloud.height <= goal.target)
    phase = xp.where(reached | ledger.closing, xp.where(finishes_cloud, EVOLVE, DESCEND), phase)
    phase = xp.where(left - plan.samples < ledger.reserve, DESCEND, phase)
    due = (ledger.steps >= plan.renew_every) | ((ledger.njev == 0) & (ledger.phase != RENEW))
    phase = xp.where((phase == DESCEND) & due, RENEW, phase)
    # A last renewal takes in the ends of the last descents.
    broke = (left < plan.turn_evals) & (ledger.nfev > 0)
    phase = xp.where(broke, xp.where(ledger.phase == RENEW, DONE, RENEW), phase)
    phase = xp.where(ledger.phase == DONE, DONE, phase)
    return search._replace(ledger=ledger._replace(phase=phase, owed=owed - owed.min()))
