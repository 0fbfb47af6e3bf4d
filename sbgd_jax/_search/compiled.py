"""The search as a compiled loop."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
from chex import ArrayTree
from jax.custom_batching import custom_vmap

from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._results.status import decide
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.arrays import numpy_rules, repeat_while
from sbgd_jax._runtime.devices import gathered, platform_of, row_sharding, with_row_sharding
from sbgd_jax._search import loop
from sbgd_jax._search.loop import DONE, Found, conclude
from sbgd_jax._search.plan import Plan
from sbgd_jax._search.space import TracedDraws
from sbgd_jax._search.state import NO_LIMIT, Search, Setup, Task

_In = TypeVar("_In")
_Out = TypeVar("_Out")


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


def solve(problem: JaxProblem, plan: Plan, task: Task, key: jax.Array) -> tuple[Found, jax.Array]:
    """A whole search, and its status."""

    def whole(inputs: tuple[JaxProblem, Task, jax.Array]) -> tuple[Found, jax.Array]:
        problem, task, key = inputs
        with numpy_rules(), loops.varying(problem.axes):
            setup = Setup(plan, *task, problem, TracedDraws(key, 0, DONE))
            search = loop.try_starts(setup, loop.begin(setup))
            found = conclude(plan, task, run_until(problem, plan, task, key, search, NO_LIMIT))
            return found, decide(found.findings)

    # Side by side, every problem would wait for the hardest. A CPU takes them one at a time.
    if platform_of() == "cpu":
        return _one_at_a_time(whole)((problem, task, key))
    return whole((problem, task, key))


def _one_at_a_time(function: Callable[[_In], _Out]) -> Callable[[_In], _Out]:
    """Like JAX's `sequential_vmap`, except that it accepts an explicitly sharded batch."""
    looped = custom_vmap(function)

    @looped.def_vmap
    def _(_: int, batched: list[ArrayTree], inputs: _In) -> tuple[_Out, ArrayTree]:
        (leaves, structure), flags = jax.tree.flatten(inputs), jax.tree.leaves(batched)
        rows = {index: leaf for index, leaf in enumerate(leaves) if flags[index]}

        def one(row: dict[int, jax.Array]) -> _Out:
            filled = [row.get(index, leaf) for index, leaf in enumerate(leaves)]
            return looped(jax.tree.unflatten(structure, filled))

        results = with_row_sharding(jax.lax.map(one, gathered(rows, slice(1))), row_sharding(rows))
        return results, jax.tree.map(lambda _: True, results)

    return looped
