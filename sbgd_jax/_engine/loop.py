"""The iteration loop: a block of trials advances, and waiting trials replace those that end."""

from typing import Any

import jax
import jax.numpy as jnp

from sbgd_jax._engine import schedule
from sbgd_jax._engine.packing import PackedAgents
from sbgd_jax._engine.problem import History, Problem, Spec, of_trials, per_trial, put, take
from sbgd_jax._engine.queue import ranks
from sbgd_jax._swarm.iteration import iterate
from sbgd_jax._swarm.state import AGENT_FIELDS, Swarm, best, count, flip, lowest, running
from sbgd_jax._swarm.status import Findings, decide

# Iterations between refills of the block.
_STRETCH = 2


def sizes_of(problem: Problem, spec: Spec, n_trials: int, n_agents: int) -> schedule.Sizes:
    """The schedule for some swarms."""
    cost, dim = problem.objective.cost, problem.objective.tree.dim
    return schedule.choose(spec.schedule, cost, n_trials, n_agents, dim)


def snapshot(swarm: Swarm) -> History:
    """One row of each trial's history."""
    rows = flip(swarm)
    return History(*best(swarm), rows.positions, rows.heights, rows.masses, rows.alive)


def _drain(
    problem: Problem,
    spec: Spec,
    trials: jax.Array,
    swarms: Swarm,
    history: History | None,
    until_alone: bool,
) -> tuple[Swarm, History | None]:
    """Run a batch of trials until each has ended or, with `until_alone`, has one agent left."""
    n_agents, n_trials = swarms.alive.shape
    sizes = sizes_of(problem, spec, n_trials, n_agents)

    def busy(swarm: Swarm) -> jax.Array:
        return running(swarm) & (count(swarm.alive) > 1) if until_alone else running(swarm)

    def advance(block: Swarm, history: History | None, rows: jax.Array) -> Any:
        ids = jnp.take(trials, rows, mode="clip")
        agents = PackedAgents(problem.objective, ids, spec.n_trials, sizes)
        method, limits = per_trial((problem.method, problem.limits), ids, spec.n_trials)

        def iteration(carry: tuple[Swarm, History | None], _: None) -> Any:
            before, history = carry
            after = iterate(agents, method, limits, before)
            if history is not None:
                places = jnp.where(running(before), rows, n_trials), after.nit
                history = jax.tree.map(
                    lambda all, row: all.at[places].set(row, mode="drop"), history, snapshot(after)
                )
            if spec.report is not None:
                index = of_trials(problem.starts.number, ids, spec.n_trials)
                progress = running(before), index, after.nit, after.nfev, *best(after)
                jax.debug.callback(spec.report, *progress)
            return (after, history), None

        return jax.lax.scan(iteration, (block, history), length=_STRETCH)[0]

    if sizes.block == n_trials:
        rows = jnp.arange(n_trials, dtype=jnp.int32)
        return jax.lax.while_loop(
            lambda carry: jnp.any(busy(carry[0])),
            lambda carry: advance(*carry, rows),
            (swarms, history),
        )

    # `rows` are the trials in the block, with `n_trials` for an empty place.
    def stretch(carry: tuple[jax.Array, jax.Array, Swarm, History | None]) -> Any:
        rows, taken, store, history = carry
        block = flip(jax.tree.map(lambda leaf: take(leaf, jnp.minimum(rows, n_trials - 1)), store))
        ended = decide(Findings(max_steps=True))
        block = block.replace(status=jnp.where(rows < n_trials, block.status, ended))
        block, history = advance(block, history, rows)
        free = ~busy(block)
        rank, n_free = ranks(free)
        next_rows = jnp.where(free, jnp.minimum(taken + rank, n_trials), rows)
        taken = jnp.minimum(taken + n_free, n_trials)
        return next_rows, taken, put(store, rows, flip(block)), history

    first = jnp.arange(sizes.block, dtype=jnp.int32), jnp.int32(sizes.block)
    _, _, store, history = jax.lax.while_loop(
        lambda carry: jnp.any(carry[0] < n_trials), stretch, (*first, flip(swarms), history)
    )
    return flip(store), history


def finish(
    problem: Problem, spec: Spec, trials: jax.Array, swarms: Swarm, history: History | None
) -> tuple[Swarm, History | None]:
    """Run a batch of trials to their ends."""
    narrow = schedule.narrows(spec.schedule, problem.objective.cost, len(trials), spec.n_agents)
    if not (narrow and history is None and problem.method.thins_out):
        return _drain(problem, spec, trials, swarms, history, until_alone=False)

    # Most iterations of a long run have one live agent, and need not carry the N - 1 dead.
    swarms, _ = _drain(problem, spec, trials, swarms, None, until_alone=True)
    rows = jnp.arange(len(trials), dtype=jnp.int32)
    leaders = lowest(swarms.heights, swarms.alive)[None], rows[None]
    wide = {name: getattr(swarms, name) for name in AGENT_FIELDS}
    alone = swarms.replace(**jax.tree.map(lambda leaf: leaf[leaders], wide))
    alone, _ = _drain(problem, spec, trials, alone, None, until_alone=False)
    ends = {name: getattr(alone, name) for name in AGENT_FIELDS}
    wide = jax.tree.map(lambda leaf, end: leaf.at[leaders].set(end), wide, ends)
    return alone.replace(**wide), None
