"""The search as a compiled loop."""

from functools import partial

import jax

from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.arrays import numpy_rules, repeat_while
from sbgd_jax._search import loop
from sbgd_jax._search.loop import DONE, Found, conclude
from sbgd_jax._search.plan import Plan
from sbgd_jax._search.space import TracedDraws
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
    turns = loop.turns_of(plan)

    def goes_on(phase: int, search: Search) -> jax.Array:
        return (search.agenda.phase == phase) & (search.turns < last)

    def is_unfinished(search: Search) -> jax.Array:
        return (search.agenda.phase != DONE) & (search.turns < last)

    def turn(phase: int, search: Search) -> Search:
        draws = TracedDraws(key, search.turns, phase)
        return turns[phase](Setup(plan, *task, problem, draws), search)

    # Each phase is a loop, since a branch copies the state, and under vmap all branches run.
    def cycle(search: Search) -> Search:
        for phase in turns:
            search = repeat_while(partial(goes_on, phase), partial(turn, phase), search)
        return search

    with numpy_rules():
        return repeat_while(is_unfinished, cycle, search)


def solve(problem: JaxProblem, plan: Plan, task: Task, key: jax.Array) -> Found:
    """A whole search."""
    with numpy_rules(), loops.varying(problem.axes):
        setup = Setup(plan, *task, problem, TracedDraws(key, 0, DONE))
        search = loop.try_starts(setup, loop.begin(setup))
        return conclude(plan, task, run_until(problem, plan, task, key, search, NO_LIMIT))
