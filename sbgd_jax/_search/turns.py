"""The turn of the lanes, which ask for their `trial`, and which kind of turn comes next."""

from typing import Any

from sbgd_jax._descent import state as ends
from sbgd_jax._descent.backend import Array, Backend, column
from sbgd_jax._descent.line import Point
from sbgd_jax._descent.state import Polish
from sbgd_jax._search import descent, testing
from sbgd_jax._search.plan import Plan
from sbgd_jax._search.state import (
    DESCEND,
    DONE,
    EVOLVE,
    GUEST,
    POLISH,
    RENEW,
    SCREEN,
    TEST,
    Goal,
    Search,
    Task,
)


def tell_trials(
    ops: Backend, plan: Plan, task: Task, search: Search, values: Array, gradients: Array
) -> Search:
    """Advance the lanes."""
    xp, before, roles, target = ops.xp, search.lanes, search.roles, task.goal.target
    n = affordable(xp, plan, task.goal)
    heights = xp.where(xp.isfinite(values), values, xp.inf)
    search = count_in(xp, search, before.trial, heights, n * (1 + plan.differences), n)
    lanes, best = descent.take_in(ops, task.space, before, values, gradients), search.best.height
    # Past the target, the polish need only be fine beside the margin that it has won.
    margin = xp.where((best <= target) & (target < xp.inf), target - best, 0)
    floor = float(xp.finfo(values.dtype).eps) * margin
    thorough = (lanes.height <= best) | (roles >= POLISH)
    lanes = descent.next_trial(ops, task.space, lanes, thorough, search.best.x, floor)
    rivals = xp.where(roles < GUEST, lanes.height, xp.inf)
    leader = xp.minimum(search.homes.heights.min(), rivals.min())
    lanes = descent.shed(xp, before, lanes, leader, (roles >= POLISH) | ~task.goal.exchange)
    search = search._replace(
        lanes=lanes, ledger=search.ledger._replace(steps=search.ledger.steps + 1)
    )
    tests = (roles == TEST) & (search.test.end == ends.GOING)

    def advance(test: Polish) -> Polish:
        return testing.tell(ops, task.space, test, tests, values, gradients)

    def show(search: Search) -> Search:
        test = ops.when(tests.any(), advance, search.test)
        return search._replace(test=test, lanes=testing.shown_in(xp, lanes, roles == TEST, test))

    search = ops.shortcut(~(roles == TEST).any(), show, search)
    return schedule(xp, plan, task.goal, search, plan.turn_cost)


def affordable(xp: Any, plan: Plan, goal: Goal) -> Array:
    """The lanes that are used. Only a traced budget can be too small for all of them."""
    return xp.minimum(plan.lanes, xp.maximum(goal.max_evals // (1 + plan.differences), 1))


def count_in(
    xp: Any, search: Search, points: Array, heights: Array, values: Array, gradients: Array
) -> Search:
    """Count a turn's evaluations, and keep the best point."""
    index, ledger, best = heights.argmin(), search.ledger, search.best
    x = xp.where(heights[index] < best.height, column(xp, points, index), best.x)
    counts = {
        "turns": ledger.turns + 1,
        "nfev": ledger.nfev + values,
        "njev": ledger.njev + gradients,
    }
    return search._replace(
        best=Point(x, xp.minimum(heights[index], best.height)), ledger=ledger._replace(**counts)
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
