"""The iteration loop: a block of trials advances, and waiting trials replace those that end."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from chex import ArrayTree

from sbgd_jax._arguments.checks import Limits
from sbgd_jax._results.status import Findings, decide
from sbgd_jax._results.swarm import AnyHistory, BestHistory, History, Swarm
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.arrays import Array
from sbgd_jax._swarm.ending import swarm_steps
from sbgd_jax._swarm.engine import schedule
from sbgd_jax._swarm.engine.choices import engine_of, is_serial, load_of, sizes_of
from sbgd_jax._swarm.engine.rows import pack, put, ranks, take, with_row
from sbgd_jax._swarm.engine.task import SwarmPlan, SwarmTask, of_trials, per_trial, stepper_for
from sbgd_jax._swarm.state import AGENT_FIELDS, best, count, flip, leading, lowest, pick, running

Turns: TypeAlias = Array  # How many turns are still allowed, or None for any number.
_Recorded = tuple[Swarm, AnyHistory]
_State = tuple[Swarm, AnyHistory, Turns]
_ITERATIONS_A_TURN = 2  # A block of several trials is refilled after so many iterations.
_STRETCH = 16  # So many cheap iterations go between two refills, or two waits of the host.


def snapshot(swarm: Swarm, plan: SwarmPlan) -> History | BestHistory:
    """One row of each trial's history."""
    if plan.best_only:
        return BestHistory(best(swarm)[1], swarm.nfev, swarm.njev)
    rows = flip(swarm)
    return History(*best(swarm), rows.positions, rows.heights, rows.masses, rows.alive)


def limits_of(task: SwarmTask, plan: SwarmPlan, trials: jax.Array) -> Limits:
    """The limits of some trials' swarms."""
    limits = per_trial(task.limits, trials, plan.n_trials)
    return limits._replace(max_steps=swarm_steps(limits.max_steps)) if plan.finishes else limits


def report(
    task: SwarmTask, plan: SwarmPlan, trials: jax.Array, who: jax.Array, swarms: Swarm
) -> None:
    """Tell the user's callback of the trials that have taken a step."""
    if plan.report is not None:
        labels = of_trials(task.starts.label, trials, plan.n_trials)
        jax.debug.callback(plan.report, who, labels, swarms.nit, swarms.nfev, *best(swarms))


def _turn_length(task: SwarmTask, plan: SwarmPlan, sizes: schedule.Sizes, refills: bool) -> int:
    """How many iterations a block takes before the loop asks which of its trials have ended."""
    if is_serial(task, plan):
        return 1
    if sizes.dense and not plan.schedule.on_cpu:
        return 1 if plan.pauses else _STRETCH
    if task.stepper.in_lockstep:
        return _STRETCH if refills else 1
    return _ITERATIONS_A_TURN


def _drain(
    task: SwarmTask, plan: SwarmPlan, trials: jax.Array, state: _State, until_alone: bool
) -> _State:
    """Run a batch of trials until each has ended or, with `until_alone`, has one agent left."""
    swarms, history, allowed = state
    n_agents, n_trials = swarms.alive.shape
    sizes, serial = sizes_of(task, plan, n_trials, n_agents), is_serial(task, plan)
    length = _turn_length(task, plan, sizes, refills=sizes.block < n_trials)

    def busy(swarm: Swarm) -> jax.Array:
        return running(swarm) & (count(swarm.alive) > 1) if until_alone else running(swarm)

    def advance(block: Swarm, history: AnyHistory, rows: jax.Array) -> _Recorded:
        ids = jnp.take(trials, rows, mode="clip")
        engine = engine_of(task, plan, ids, n_agents)
        stepper, limits = stepper_for(task, plan, ids), limits_of(task, plan, ids)

        def iteration(_: object, carry: _Recorded) -> _Recorded:
            before, history = carry
            after = stepper.iterate(engine, limits, before)
            if history is not None and serial:
                history = jax.tree.map(
                    lambda all, new: with_row(all[0], new[0], after.nit[0])[None],
                    history,
                    snapshot(after, plan),
                )
            elif history is not None:
                places = jnp.where(running(before), rows, n_trials), after.nit
                history = jax.tree.map(
                    lambda all, row: all.at[places].set(row, mode="drop"),
                    history,
                    snapshot(after, plan),
                )
            report(task, plan, ids, running(before), after)
            return after, history

        if length == 1:
            return iteration(0, (block, history))
        return loops.fori_loop(0, length, iteration, (block, history))

    def repeat(goes_on: Callable, body: Callable, first: ArrayTree) -> ArrayTree:
        last, left = loops.while_loop(
            lambda carry: goes_on(*carry[0]) & (allowed is None or carry[1] > 0),
            lambda carry: (body(*carry[0]), None if allowed is None else carry[1] - 1),
            (first, allowed),
        )
        return *last, left

    if sizes.block == n_trials:
        advance_whole = partial(advance, rows=jnp.arange(n_trials, dtype=jnp.int32))
        return repeat(lambda swarms, _: jnp.any(busy(swarms)), advance_whole, (swarms, history))

    waiting = pack(busy(swarms), n_trials)

    def row_at(places: jax.Array) -> jax.Array:
        return jnp.where(
            places < waiting.size, jnp.take(waiting.slots, places, mode="clip"), n_trials
        )

    # `rows` are the trials in the block, with `n_trials` for an empty place.
    def turn(rows: jax.Array, taken: jax.Array, store: Swarm, history: AnyHistory) -> ArrayTree:
        block = flip(jax.tree.map(lambda leaf: take(leaf, jnp.minimum(rows, n_trials - 1)), store))
        ended = decide(Findings(max_steps=True))
        block = block.replace(status=jnp.where(rows < n_trials, block.status, ended))
        block, history = advance(block, history, rows)
        free = ~busy(block)
        rank, n_free = ranks(free)
        next_rows = jnp.where(free, row_at(taken + rank), rows)
        taken = jnp.minimum(taken + n_free, n_trials)
        return next_rows, taken, put(store, rows, flip(block)), history

    first = row_at(jnp.arange(sizes.block, dtype=jnp.int32)), jnp.int32(sizes.block)
    _, _, store, history, left = repeat(
        lambda rows, *_: jnp.any(rows < n_trials), turn, (*first, flip(swarms), history)
    )
    return flip(store), history, left


def advance_all(
    task: SwarmTask,
    plan: SwarmPlan,
    trials: jax.Array,
    swarms: Swarm,
    history: AnyHistory,
    turns: Turns,
) -> _State:
    """Run a batch of trials to their ends, or for some turns, and say how many are left."""
    narrow = schedule.narrows(plan.schedule, task.objective.cost, load_of(task, plan))
    narrow = narrow and history is None and task.stepper.thins_out
    swarms, history, left = _drain(task, plan, trials, (swarms, history, turns), until_alone=narrow)
    if not narrow:
        return swarms, history, left

    # Most iterations of a long run have one live agent, and need not carry the N - 1 dead.
    leaders = lowest(swarms.heights, swarms.alive)
    wide = {name: getattr(swarms, name) for name in AGENT_FIELDS}
    alone = swarms.replace(**jax.tree.map(lambda leaf: pick(leaf, leaders)[None], wide))
    alone, _, left = _drain(task, plan, trials, (alone, None, left), until_alone=False)
    leads = leading(swarms)
    wide = jax.tree.map(
        lambda leaf, end: jnp.where(jnp.expand_dims(leads, range(2, leaf.ndim)), end, leaf),
        wide,
        {name: getattr(alone, name) for name in AGENT_FIELDS},
    )
    return alone.replace(**wide), None, left
