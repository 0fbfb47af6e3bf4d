"""Trials from start to result, a batch at a time, so that working memory stays flat."""

import math
from functools import partial

import jax
import jax.numpy as jnp

from sbgd_jax._engine import schedule
from sbgd_jax._engine.loop import finish, sizes_of, snapshot
from sbgd_jax._engine.packing import PackedAgents
from sbgd_jax._engine.problem import Ends, History, Problem, Spec, Starts, of_trials, per_trial, put
from sbgd_jax._engine.tile import each
from sbgd_jax._swarm.birth import new_swarm
from sbgd_jax._swarm.method import Method
from sbgd_jax._swarm.objective import FlatObjective
from sbgd_jax._swarm.probe import examine
from sbgd_jax._swarm.state import Swarm, best, flip, tally
from sbgd_jax._swarm.status import Status, decide
from sbgd_jax._swarm.stop import findings


def trial_keys(key: jax.Array, index: jax.Array) -> jax.Array:
    """A trial's two keys, for its starts and for its method. They depend on nothing else."""
    return jax.random.split(jax.random.fold_in(key, index))


def draw(key: jax.Array, low: jax.Array, high: jax.Array, n_agents: int) -> jax.Array:
    """[N, d] points, uniform in a box."""
    share = jax.random.uniform(key, (n_agents, len(low)), low.dtype)
    # Not low + share * (high - low), which overflows on a huge box.
    return jnp.clip((1 - share) * low[None] + share * high[None], low[None], high[None])


def _begin(method: Method, n_agents: int, objective: FlatObjective, starts: Starts) -> Swarm:
    """One trial's first swarm. Limits apply per call, so a resumed one counts from zero."""
    if starts.swarm is not None:
        zero = jnp.int32(0)
        return starts.swarm.replace(
            positions=jax.vmap(objective.project)(starts.swarm.positions),
            nit=zero,
            nfev=zero,
            njev=zero,
            stalled=zero,
        )
    positions, method_key = starts.positions, None
    if starts.key is not None:
        start_key, method_key = trial_keys(starts.key, starts.number)
        if starts.region is not None:
            drawn = draw(start_key, starts.region[0], starts.region[1], n_agents)
            positions = drawn if positions is None else drawn.at[: len(positions)].set(positions)
    assert positions is not None
    return new_swarm(method, objective, positions, method_key)


def _solve_batch(problem: Problem, spec: Spec, trials: jax.Array, wanted: jax.Array) -> Ends:
    size = len(trials)
    starts = of_trials(problem.starts, trials, spec.n_trials)
    starts = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape[1:])), starts)
    objective = of_trials(problem.objective, trials, spec.n_trials)
    swarms = flip(each(partial(_begin, problem.method, spec.n_agents), objective, starts))

    method, limits = per_trial((problem.method, problem.limits), trials, spec.n_trials)
    valid = method.in_range()[0] & wanted
    if objective.box is not None:
        valid &= jnp.all(objective.box[0] <= objective.box[1], axis=1)

    sizes = sizes_of(problem, spec, size, spec.n_agents)
    agents = PackedAgents(problem.objective, trials, spec.n_trials, sizes)
    who = jnp.bool_(True) if starts.swarm is None else swarms.alive
    swarms = swarms.replace(heights=agents.heights(swarms.positions, who, swarms.heights))
    height = best(swarms)[1]
    found = findings(swarms, limits, height)._replace(bad_setting=~valid)
    swarms = swarms.replace(status=decide(found), record=height)

    history = None
    if spec.history_rows:
        history = jax.tree.map(
            lambda row: jnp.repeat(row[:, None], spec.history_rows, axis=1), snapshot(swarms)
        )
    swarms, history = finish(problem, spec, trials, swarms, history)
    if history is not None:
        history = _hold_last(history, swarms.nit)
    x, height = best(swarms)
    rests = swarms.status == int(Status.CONVERGED)
    found = findings(swarms, limits, height)._replace(bad_setting=~valid, converged=rests)
    found = found._replace(max_steps=not spec.pauses and found.max_steps)
    swarms = swarms.replace(status=decide(examine(agents, method, swarms, found)))

    counts = ("nit", "nfev", "njev")
    if starts.swarm is not None:
        totals = {
            name: tally(getattr(starts.swarm, name), getattr(swarms, name)) for name in counts
        }
        swarms = swarms.replace(**totals)
    if not spec.keep_swarm:
        swarms = swarms.replace(**dict.fromkeys(vars(swarms).keys() - {"status", *counts}))
    return (x, height), flip(swarms), history


def _hold_last(history: History, nit: jax.Array) -> History:
    rows = jnp.minimum(jnp.arange(history.fun.shape[1], dtype=jnp.int32)[None], nit[:, None])
    return jax.tree.map(lambda leaf: jax.vmap(lambda run, row: run[row])(leaf, rows), history)


def solve_range(problem: Problem, spec: Spec, first: jax.Array, n_trials: int) -> Ends:
    """Trials `first` to `first + n_trials`. Those past the experiment's end are padding."""
    rows_of_state = spec.n_agents * (1 + spec.history_rows)
    size = schedule.batch_size(spec.schedule, n_trials, rows_of_state, problem.objective.tree.dim)

    @jax.jit  # Traced once, for both the shapes and the loop.
    def batch(problem: Problem, first: jax.Array, rows: jax.Array) -> Ends:
        wanted = (rows < n_trials) & (first + rows < spec.n_trials)
        return _solve_batch(problem, spec, jnp.minimum(first + rows, spec.n_trials - 1), wanted)

    lanes = jnp.arange(size, dtype=jnp.int32)
    if size == n_trials:
        return batch(problem, first, lanes)

    def store(number: jax.Array, ends: Ends) -> Ends:
        rows = number * size + lanes
        return put(ends, rows, batch(problem, first, rows))

    blank = jax.tree.map(
        lambda leaf: jnp.zeros((n_trials, *leaf.shape[1:]), leaf.dtype),
        batch.eval_shape(problem, first, lanes),
    )
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(math.ceil(n_trials / size)), store, blank)
