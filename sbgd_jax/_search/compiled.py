"""The search as a compiled loop."""

from functools import partial

import jax

from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.arrays import like, numpy_rules, repeat_while
from sbgd_jax._runtime.draws import TracedDraws
from sbgd_jax._search import loop
from sbgd_jax._search.loop import DONE, Found, conclude
from sbgd_jax._search.plan import Plan
from sbgd_jax._search.state import NO_LIMIT, Search, Setup, Task


def run_until(
    problem: JaxProblem,
    plan: Plan,
    task: Task,
    key: jax.Array,
    search: Search,
    last: int | jax.Array,
) -> Search:
    """Take turns until the search is done, or has had `last` of them."""
    turn = partial(_turn, problem, plan, task, key)

    def goes_on(phase: int, search: Search) -> jax.Array:
        return (search.agenda.phase == phase) & (search.turns < last)

    def is_unfinished(search: Search) -> jax.Array:
        return (search.agenda.phase != DONE) & (search.turns < last)

    # Each phase is a loop, since a branch copies the state, and under vmap all branches run.
    def cycle(search: Search) -> Search:
        for phase in loop.turns_of(plan):
            search = repeat_while(partial(goes_on, phase), partial(turn, phase), search)
        return search

    with numpy_rules():
        return repeat_while(is_unfinished, cycle, search)


def _run_once(
    problem: JaxProblem, plan: Plan, task: Task, key: jax.Array, search: Search
) -> Search:
    """The phases of a local search. Without loops round them, they compile in half the time."""
    for phase in loop.turns_of(plan):
        turn = partial(_turn, problem, plan, task, key, phase)
        if phase in loop.REPEATED:
            search = repeat_while(lambda now, phase=phase: now.agenda.phase == phase, turn, search)  # type: ignore[misc]
        else:
            search = like(turn(like(search, search)), search)
    return search


def _turn(
    problem: JaxProblem, plan: Plan, task: Task, key: jax.Array, phase: int, search: Search
) -> Search:
    draws = TracedDraws(key, search.turns, phase)
    return loop.turns_of(plan)[phase](Setup(plan, *task, problem, draws), search)


def solve(problem: JaxProblem, plan: Plan, task: Task, key: jax.Array) -> Found:
    """A whole search."""
    with numpy_rules(), loops.varying(problem.axes):
        setup = Setup(plan, *task, problem, TracedDraws(key, 0, DONE))
        search = loop.try_starts(setup, loop.begin(setup))
        run = partial(run_until, last=NO_LIMIT) if plan.explores else _run_once
        return conclude(plan, task, run(problem, plan, task, key, search))
