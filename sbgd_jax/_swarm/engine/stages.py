"""The stages of a batch of trials: `begin`, `advance`, `conclude`, and the test of their ends.

`begin` also refuses an experiment that cannot fit in memory, before anything is allocated.
"""

import dataclasses
import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree, PRNGKey

from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._results.status import Findings, Status, decide
from sbgd_jax._results.swarm import AnyHistory, BestHistory, History, Swarm
from sbgd_jax._runtime.devices import memory
from sbgd_jax._swarm import ending
from sbgd_jax._swarm.ending import (
    Candidates,
    Origin,
    Scrutiny,
    TestResult,
    origin_of,
    with_leader_at,
)
from sbgd_jax._swarm.engine.choices import engine_of, polynomials_of
from sbgd_jax._swarm.engine.loop import Turns, advance_all, limits_of, report, snapshot
from sbgd_jax._swarm.engine.task import (
    Ends,
    Starts,
    SwarmPlan,
    SwarmTask,
    of_trials,
    per_trial,
    stepper_for,
)
from sbgd_jax._swarm.engine.tiles import each
from sbgd_jax._swarm.hyperparams import with_hyperparams
from sbgd_jax._swarm.iteration import Stepper, new_swarm, trial_keys
from sbgd_jax._swarm.method import Method
from sbgd_jax._swarm.state import WHOLE, best, flip, leading, remembering, running, tally


def draw(key: PRNGKey, low: jax.Array, high: jax.Array, n_agents: int) -> jax.Array:
    """[N, d] points, uniform in a box."""
    share = jax.random.uniform(key, (n_agents, len(low)), low.dtype)
    # The usual low + share * (high - low) would overflow on a huge box.
    return jnp.clip((1 - share) * low[None] + share * high[None], low[None], high[None])


def _first_swarm(stepper: Stepper, n_agents: int, objective: JaxProblem, starts: Starts) -> Swarm:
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
    positions = starts.positions
    if starts.key is not None and starts.region is not None:
        drawn = draw(
            trial_keys(starts.key, starts.number)[0], starts.region[0], starts.region[1], n_agents
        )
        positions = (
            drawn if positions is None else jnp.concatenate([positions, drawn[len(positions) :]])
        )
    assert positions is not None
    swarm = new_swarm(stepper, objective, positions, starts.key, starts.number, starts.region)
    return swarm.replace(memory=with_hyperparams(swarm.memory, starts.hyperparams or {}))


class Batch(NamedTuple):
    """Trials under way. Every leaf has them as its leading axis."""

    trials: jax.Array
    swarms: Swarm
    history: AnyHistory
    origin: Origin


def begin(task: SwarmTask, plan: SwarmPlan, trials: jax.Array, end: jax.Array | int) -> Batch:
    """Some trials at their starts. Those from `end` on are padding."""
    if task.method.uses_gradients or plan.verifies:
        task.objective.refuse_if_derivatives_cannot_fit()
    size = len(trials)
    wanted, trials = trials < end, jnp.minimum(trials, plan.n_trials - 1)
    starts = of_trials(task.starts, trials, plan.n_trials)
    starts = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape[1:])), starts)
    objective = of_trials(task.objective, trials, plan.n_trials)
    swarms = flip(each(partial(_first_swarm, task.stepper, plan.n_agents), objective, starts))

    valid = per_trial(task.method, trials, plan.n_trials).in_range()[0] & wanted
    if objective.box is not None:
        valid &= jnp.all(objective.box[0] <= objective.box[1], axis=1)
    engine, stepper = engine_of(task, plan, trials, plan.n_agents), stepper_for(task, plan, trials)
    swarms = stepper.evaluated(engine, swarms, starts.swarm is not None)
    origin = origin_of(swarms)
    found = stepper.stops(swarms, limits_of(task, plan, trials), origin.height)
    swarms = swarms.replace(status=decide(found._replace(bad_setting=~valid)), record=origin.height)

    history = None
    if plan.history_rows:
        history = jax.tree.map(
            lambda row: jnp.repeat(row[:, None], plan.history_rows, axis=1), snapshot(swarms, plan)
        )
    batch = Batch(trials, flip(swarms), history, origin)
    refuse_if_too_large(batch.swarms, history, plan)
    return batch


def advance(task: SwarmTask, plan: SwarmPlan, batch: Batch, turns: Turns) -> tuple[Batch, Turns]:
    """Run the trials to their ends, or for some turns of a block, and say how many are left."""
    if not plan.moves:
        return batch, turns
    swarms, history, left = advance_all(
        task, plan, batch.trials, flip(batch.swarms), batch.history, turns
    )
    return batch._replace(swarms=flip(swarms), history=history), left


def _price(task: SwarmTask) -> int:
    """How many values of the objective one turn of the test counts as."""
    return 1 + task.objective.cost.differences


def _ended(task: SwarmTask, plan: SwarmPlan, batch: Batch) -> tuple[Swarm, Findings, Candidates]:
    """What is known of the trials before their test. One that still runs is `STOPPED`."""
    trials, swarms, _, origin = batch._replace(swarms=flip(batch.swarms))
    if plan.from_guess and not task.stepper.descends:
        swarms = with_leader_at(swarms, origin.height < best(swarms)[1], origin.x, origin.height)
    found = task.stepper.stops(swarms, limits_of(task, plan, trials), height := best(swarms)[1])
    # The limits are read anew. Any other status that has stopped a trial has to be kept here.
    found = found._replace(
        bad_setting=swarms.status == int(Status.BAD_SETTING),
        stopped=running(swarms),
        not_finite=~(height < jnp.inf),
        converged=swarms.status == int(Status.CONVERGED),
        max_steps=not plan.pauses and found.max_steps,
    )
    rests, tol = found.converged | found.patience, _tol_residual(task, plan, trials)
    if not plan.finishes:
        candidates = Candidates(
            *best(swarms), origin, tol, ending.is_tested(decide(found), task.method)
        )
        return swarms, found._replace(untested=not plan.verifies and rests), candidates
    candidates = Candidates(*best(swarms), origin, tol, rests)
    limits = per_trial(task.limits, trials, plan.n_trials)
    return swarms, found, ending.to_finish(candidates, swarms, found, limits, _price(task))


def _tol_residual(task: SwarmTask, plan: SwarmPlan, trials: jax.Array) -> jax.Array:
    tol = stepper_for(task, plan, trials).tol_residual[0]
    return jnp.broadcast_to(jnp.asarray(tol, task.objective.layout.dtype), trials.shape)


def candidates_of(task: SwarmTask, plan: SwarmPlan, batch: Batch) -> Candidates:
    """The candidates for a test on the host, whose results `conclude` then takes."""
    return _ended(task, plan, batch)[2]


def scrutiny_of(method: Method, starts: Starts, plan: SwarmPlan) -> Scrutiny:
    """A limit may end a method that explores at any moment, so its end has to prove more."""
    return Scrutiny(starts.swarm is not None, plan.noise, strict=method.explores)


def _compiled_tests(
    task: SwarmTask, plan: SwarmPlan, trials: jax.Array, candidates: Candidates
) -> TestResult:
    engine = engine_of(task, plan, trials, plan.n_agents)
    return ending.run_compiled(engine, candidates, scrutiny_of(task.method, task.starts, plan))


def tested(
    task: SwarmTask,
    plan: SwarmPlan,
    trials: jax.Array,
    origin: Origin,
    ends: tuple[jax.Array, jax.Array],
    status: jax.Array,
) -> jax.Array:
    """The statuses of concluded trials with these `ends` (x, height), after a compiled test."""
    tol = _tol_residual(task, plan, trials)
    candidates = Candidates(*ends, origin, tol, ending.is_tested(status, task.method))
    return ending.judged(
        status, task.method, candidates, _compiled_tests(task, plan, trials, candidates)
    )


def conclude(
    task: SwarmTask, plan: SwarmPlan, batch: Batch, tests: TestResult | None = None
) -> Ends:
    """The ends of the trials, with the results of their `tests` if the host has run those.

    Otherwise a finish runs its test here, and any other trial is yet to be `tested`.
    """
    swarms, found, candidates = _ended(task, plan, batch)
    trials, history, steps = batch.trials, batch.history, swarms.nit
    if plan.finishes and plan.moves:
        tests = tests or _compiled_tests(task, plan, trials, candidates)
        limits = per_trial(task.limits, trials, plan.n_trials)
        swarms, found = ending.finished(swarms, found, limits, _price(task), candidates, tests)
    x, height = best(swarms)
    if polynomials_of(task, plan):  # The answer's height comes from the user's own function.
        engine = engine_of(task, plan, trials, plan.n_agents, exact=True)
        height = engine.map_trials(lambda objective, x: objective.value(x), (x,))
        height = jnp.where(jnp.isfinite(height), height, jnp.inf)
        swarms = _with_lowest(swarms, height[None])
        found = found._replace(not_finite=~(height < jnp.inf))
        if history is not None and task.stepper.descends:  # The history must still never rise.
            history = _no_lower_than(history, height)
    swarms = swarms.replace(status=decide(found))
    if plan.finishes:
        report(task, plan, trials, swarms.nit > steps, swarms)
    elif tests is not None:
        swarms = swarms.replace(status=ending.judged(swarms.status, task.method, candidates, tests))
    if history is not None:
        history = _hold_last(history, swarms, plan)

    counts = ("nit", "nfev", "njev")
    if task.starts.swarm is not None:
        before = {name: getattr(task.starts.swarm, name) for name in counts}
        before = of_trials(before, trials, plan.n_trials)
        totals = {name: tally(before[name], getattr(swarms, name)) for name in counts}
        swarms = swarms.replace(**totals)
        if isinstance(history, BestHistory):
            nfev = tally(before["nfev"][:, None], history.nfev)
            history = BestHistory(history.fun, nfev, tally(before["njev"][:, None], history.njev))
    if not plan.keep_swarm:
        swarms = swarms.replace(**dict.fromkeys(vars(swarms).keys() - {"status", *counts}))
    return (x, height), flip(swarms), history


def _with_lowest(swarms: Swarm, height: jax.Array) -> Swarm:
    """The swarms, with this height for the leader and no live agent's below it."""
    if WHOLE in swarms.memory:
        return remembering(swarms, best_height=height[0])
    others = jnp.where(swarms.alive, jnp.maximum(swarms.heights, height), swarms.heights)
    return swarms.replace(heights=jnp.where(leading(swarms), height, others))


def _no_lower_than(history: History | BestHistory, height: jax.Array) -> AnyHistory:
    fun = jnp.maximum(history.fun, height[:, None])
    if isinstance(history, BestHistory):
        return dataclasses.replace(history, fun=fun)
    return history._replace(fun=fun, heights=jnp.maximum(history.heights, height[:, None, None]))


def _hold_last(history: History | BestHistory, swarms: Swarm, plan: SwarmPlan) -> AnyHistory:
    ended = jnp.arange(history.fun.shape[1], dtype=jnp.int32)[None] >= swarms.nit[:, None]
    return jax.tree.map(
        lambda all, last: jnp.where(jnp.expand_dims(ended, range(2, all.ndim)), last[:, None], all),
        history,
        snapshot(swarms, plan),
    )


def _bytes_a_trial(tree: ArrayTree) -> int:
    return sum(math.prod(leaf.shape[1:]) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def refuse_if_too_large(swarms: Swarm, history: AnyHistory, plan: SwarmPlan) -> None:
    """Raise if all the trials would not fit in memory, to judge by the shapes of one batch."""
    swarm, rows, dim = _bytes_a_trial(swarms), _bytes_a_trial(history), swarms.positions.shape[-1]
    result = (dim + 3) * swarms.positions.dtype.itemsize + rows + swarm * plan.keep_swarm
    # A batch's history is built beside the result, and at least one swarm is held several times.
    needed, available = plan.n_trials * result + rows + 4 * swarm, memory(plan.devices)
    if needed <= available:
        return
    way_out = "Use fewer trials or agents at a time; monte_carlo does not keep the swarms."
    if history is not None:
        way_out = 'Set history=False or "best", or lower max_steps, or record fewer trials.'
    raise ValueError(
        f"{plan.n_trials:,} trial(s) of {plan.n_agents:,} agents in {dim:,} dimension(s) need "
        f"{needed / 1e9:,.1f} GB, and the memory is {available / 1e9:,.1f} GB. {way_out}"
    )
