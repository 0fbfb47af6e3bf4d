"""The search as a compiled loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from sbgd_jax import _loops as loops
from sbgd_jax._descent.backend import InProgram, like
from sbgd_jax._engine import explicit
from sbgd_jax._search import sampling, turns
from sbgd_jax._search.evaluation import Functions, evaluate
from sbgd_jax._search.plan import Plan
from sbgd_jax._search.renewal import renew
from sbgd_jax._search.state import DESCEND, DONE, EVOLVE, NO_LIMIT, RENEW, Search, Task, new_search
from sbgd_jax._search.stopping import Found, conclude
from sbgd_jax._swarm.objective import Cost
from sbgd_jax._swarm.status import decide


def run_until(
    objective: Functions, plan: Plan, task: Task, key: jax.Array, search: Search, last: Any
) -> Search:
    """Take turns until the search is done, or has had `last` of them."""

    def ops_of(search: Search, kind: int) -> InProgram:
        return InProgram(key, 2 * search.ledger.turns + kind)

    def sample(search: Search) -> Search:
        ops = ops_of(search, 0)
        samples = sampling.ask_samples(ops, plan, task, search)
        answer = _fenced(objective.sample, objective.cost, samples.points)
        return sampling.tell_samples(ops, plan, task, search, samples, answer)

    def descend(search: Search) -> Search:
        # Spare lanes repeat x0.
        used = jnp.arange(plan.lanes) < turns.affordable(jnp, plan, task.goal)
        points = jnp.where(used, search.lanes.trial, task.space.x0)
        answer = _fenced(objective.expand, objective.cost, points)
        answer = answer._replace(value=jnp.where(used, answer.value, jnp.inf))
        return turns.tell_trials(InProgram(key), plan, task, search, answer)

    def repeat(
        turn: Callable[[Search], Search], due: Callable[[Any], Any], search: Search
    ) -> Search:
        def goes_on(search: Search) -> jax.Array:
            return due(search.ledger.phase) & (search.ledger.turns < last)

        return loops.while_loop(goes_on, lambda old: like(turn(old), old), search)

    # Loops and not branches: a branch copies the state, and under vmap all branches run.
    def cycle(search: Search) -> Search:
        search = repeat(sample, lambda phase: phase <= EVOLVE, search)
        search = repeat(
            lambda old: renew(ops_of(old, 1), plan, task, old), lambda phase: phase == RENEW, search
        )
        return repeat(descend, lambda phase: phase == DESCEND, search)

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return repeat(cycle, lambda phase: phase != DONE, search)


def solve(objective: Functions, plan: Plan, task: Task, key: jax.Array) -> tuple[Found, jax.Array]:
    """A whole search, and its status."""

    def whole(problem: tuple[Functions, Task, jax.Array]) -> tuple[Found, jax.Array]:
        objective, task, key = problem
        with (
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            loops.varying(objective.axes),
        ):
            search = new_search(InProgram(key, 2**32 - 1), plan, *task, objective.height_dtype)
            search = run_until(objective, plan, task, key, like(search, search), NO_LIMIT)
            found = conclude(jnp, *task, search)
            return found, decide(found.findings)

    # Side by side, every problem would wait for the hardest. A CPU takes them one at a time.
    if jax.default_backend() == "cpu":
        return _one_at_a_time(whole)((objective, task, key))
    return whole((objective, task, key))


def _one_at_a_time(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """JAX's `sequential_vmap`, which refuses an explicitly sharded batch."""
    looped = custom_vmap(function)

    @looped.def_vmap
    def _(_: int, batched: list[Any], inputs: Any) -> tuple[Any, Any]:
        (leaves, structure), flags = jax.tree.flatten(inputs), jax.tree.leaves(batched)
        rows = {index: leaf for index, leaf in enumerate(leaves) if flags[index]}

        def one(row: dict[int, Any]) -> Any:
            return looped(
                jax.tree.unflatten(structure, [row.get(*pair) for pair in enumerate(leaves)])
            )

        results = explicit.in_rows(
            jax.lax.map(one, explicit.gathered(rows, slice(1))), explicit.rows_of(rows)
        )
        return results, jax.tree.map(lambda _: True, results)

    return looped


def _fenced(function: Callable[..., Any], cost: Cost, points: jax.Array) -> Any:
    """Without barriers, XLA repeats the objective in each operation that reads its results."""
    return jax.lax.optimization_barrier(
        evaluate(function, cost, jax.lax.optimization_barrier(points))
    )
