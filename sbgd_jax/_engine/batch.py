"""The stages of a batch of trials: its start, its iterations, its end and the test of that."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sbgd_jax._engine.choices import agents_of, polynomials_of
from sbgd_jax._engine.loop import advance_all, limits_of, report, snapshot
from sbgd_jax._engine.memory import refuse_if_too_large
from sbgd_jax._engine.problem import Ends, History, Problem, Spec, Starts, of_trials, per_trial
from sbgd_jax._engine.tile import each
from sbgd_jax._swarm import ending
from sbgd_jax._swarm.birth import new_swarm
from sbgd_jax._swarm.ending import Answer, Origin, Question, Rest, origin_of, with_leader_at
from sbgd_jax._swarm.method import Method
from sbgd_jax._swarm.objective import FlatObjective
from sbgd_jax._swarm.state import Swarm, best, flip, leading, running, tally
from sbgd_jax._swarm.status import Findings, Status, decide
from sbgd_jax._swarm.stop import Limits, findings


def trial_keys(key: jax.Array, index: jax.Array) -> jax.Array:
    """A trial's two keys, for its starts and for its method. They depend on nothing else."""
    return jax.random.split(jax.random.fold_in(key, index))


def draw(key: jax.Array, low: jax.Array, high: jax.Array, n_agents: int) -> jax.Array:
    """[N, d] points, uniform in a box."""
    share = jax.random.uniform(key, (n_agents, len(low)), low.dtype)
    # Not low + share * (high - low), which overflows on a huge box.
    return jnp.clip((1 - share) * low[None] + share * high[None], low[None], high[None])


def _first_swarm(method: Method, n_agents: int, objective: FlatObjective, starts: Starts) -> Swarm:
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
            positions = (
                drawn
                if positions is None
                else jnp.concatenate([positions, drawn[len(positions) :]])
            )
    assert positions is not None
    return new_swarm(method, objective, positions, method_key)


class Batch(NamedTuple):
    """Trials under way. Every leaf has them as its leading axis."""

    trials: jax.Array
    swarms: Swarm
    history: History | None
    origin: Origin


def begin(problem: Problem, spec: Spec, trials: jax.Array, end: Any) -> Batch:
    """Some trials at their starts. Those from `end` on are padding."""
    size = len(trials)
    wanted, trials = trials < end, jnp.minimum(trials, spec.n_trials - 1)
    starts = of_trials(problem.starts, trials, spec.n_trials)
    starts = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape[1:])), starts)
    objective = of_trials(problem.objective, trials, spec.n_trials)
    swarms = flip(each(partial(_first_swarm, problem.method, spec.n_agents), objective, starts))

    valid = per_trial(problem.method, trials, spec.n_trials).in_range()[0] & wanted
    if objective.box is not None:
        valid &= jnp.all(objective.box[0] <= objective.box[1], axis=1)
    who = jnp.bool_(True) if starts.swarm is None else swarms.alive
    heights = agents_of(problem, spec, trials, spec.n_agents).heights(
        swarms.positions, who, swarms.heights
    )
    swarms = swarms.replace(heights=heights)
    origin = origin_of(swarms)
    found = findings(swarms, limits_of(problem, spec, trials), origin.height)
    swarms = swarms.replace(status=decide(found._replace(bad_setting=~valid)), record=origin.height)

    history = None
    if spec.history_rows:
        history = jax.tree.map(
            lambda row: jnp.repeat(row[:, None], spec.history_rows, axis=1), snapshot(swarms)
        )
    batch = Batch(trials, flip(swarms), history, origin)
    refuse_if_too_large(batch.swarms, history, spec)
    return batch


def advance(problem: Problem, spec: Spec, batch: Batch, stretches: Any = None) -> tuple[Batch, Any]:
    """Run the trials to their ends, or for some stretches of a block, and say how many are left."""
    if not spec.moves:
        return batch, stretches
    swarms, history, left = advance_all(
        problem, spec, batch.trials, flip(batch.swarms), batch.history, stretches
    )
    return batch._replace(swarms=flip(swarms), history=history), left


def _rest(
    problem: Problem,
    spec: Spec,
    trials: jax.Array,
    origin: Origin,
    x: jax.Array,
    height: jax.Array,
    tested: jax.Array,
) -> Rest:
    method = of_trials(problem.method, trials, spec.n_trials)
    return Rest(x, height, origin, method.tol_residual, tested)


def _price(problem: Problem) -> int:
    """The values in a turn of the test."""
    return 1 + problem.objective.cost.differences


def _ended(problem: Problem, spec: Spec, batch: Batch) -> tuple[Swarm, Findings, Limits, Rest]:
    """What is known of the trials before their test. One that still runs is `STOPPED`."""
    trials, swarms, _, origin = batch._replace(swarms=flip(batch.swarms))
    if spec.from_guess and not problem.method.descends:
        swarms = with_leader_at(swarms, origin.height < best(swarms)[1], origin.x, origin.height)
    found = findings(swarms, limits_of(problem, spec, trials), best(swarms)[1])
    found = found._replace(
        bad_setting=swarms.status == int(Status.BAD_SETTING),
        stopped=running(swarms),
        converged=swarms.status == int(Status.CONVERGED),
        max_steps=not spec.pauses and found.max_steps,
    )
    limits = per_trial(problem.limits, trials, spec.n_trials)
    rest = _rest(problem, spec, trials, origin, *best(swarms), found.converged | found.patience)
    if spec.finishes:
        rest = ending.to_finish(rest, swarms, found, limits, _price(problem))
    return swarms, found, limits, rest


def lone_question(problem: Problem, spec: Spec, batch: Batch) -> tuple[Question, jax.Array]:
    """For a single trial whose test runs elsewhere; and its `tol_residual`."""
    rest = jax.tree.map(lambda leaf: leaf[0], _ended(problem, spec, batch)[3])
    return ending.question_of(rest, problem.starts.swarm is not None, spec.precision), rest.tol


def _answers(problem: Problem, spec: Spec, trials: jax.Array, rest: Rest) -> Answer:
    agents = agents_of(problem, spec, trials, spec.n_agents)
    return ending.answers(agents, rest, problem.starts.swarm is not None, spec.precision)


class Claims(NamedTuple):
    """All that `tested` needs of concluded trials."""

    trials: jax.Array
    origin: Origin
    x: jax.Array
    height: jax.Array
    status: jax.Array


def tested(problem: Problem, spec: Spec, claims: Claims, answer: Answer | None = None) -> jax.Array:
    """The statuses after the test of the ends, for which an `answer` may be given."""
    trials, origin, x, height, status = claims
    rest = _rest(problem, spec, trials, origin, x, height, ending.claims_rest(status))
    return ending.judged(status, rest, answer or _answers(problem, spec, trials, rest))


def conclude(problem: Problem, spec: Spec, batch: Batch, answer: Answer | None = None) -> Ends:
    """The ends. Unless the `spec` has their descents finished, they are yet to be `tested`."""
    swarms, found, limits, rest = _ended(problem, spec, batch)
    trials, history, steps = batch.trials, batch.history, swarms.nit
    if spec.finishes and spec.moves:
        answer = answer or _answers(problem, spec, trials, rest)
        swarms, found = ending.finished(swarms, found, limits, _price(problem), rest, answer)
    x, height = best(swarms)
    if polynomials_of(problem, spec):  # The answer's height comes from the user's own function.
        agents = agents_of(problem, spec, trials, spec.n_agents, exact=True)
        height = agents.map_trials(lambda objective, x: objective.value(x), (x,))
        height = jnp.where(jnp.isfinite(height), height, jnp.inf)
        swarms = _with_lowest(swarms, height[None])
        found = found._replace(not_finite=~(height < jnp.inf))
        if history is not None and problem.method.descends:  # So that it still never rises.
            history = history._replace(
                fun=jnp.maximum(history.fun, height[:, None]),
                heights=jnp.maximum(history.heights, height[:, None, None]),
            )
    swarms = swarms.replace(status=decide(found))
    if spec.finishes:
        report(problem, spec, trials, swarms.nit > steps, swarms)
    if history is not None:
        history = _hold_last(history, swarms)

    counts = ("nit", "nfev", "njev")
    if problem.starts.swarm is not None:
        before = {name: getattr(problem.starts.swarm, name) for name in counts}
        before = of_trials(before, trials, spec.n_trials)
        swarms = swarms.replace(
            **{name: tally(before[name], getattr(swarms, name)) for name in counts}
        )
    if not spec.keep_swarm:
        swarms = swarms.replace(**dict.fromkeys(vars(swarms).keys() - {"status", *counts}))
    return (x, height), flip(swarms), history


def _with_lowest(swarms: Swarm, height: jax.Array) -> Swarm:
    """With this height for the leader, and no live agent's below it."""
    others = jnp.where(swarms.alive, jnp.maximum(swarms.heights, height), swarms.heights)
    return swarms.replace(heights=jnp.where(leading(swarms), height, others))


def _hold_last(history: History, swarms: Swarm) -> History:
    ended = jnp.arange(history.fun.shape[1], dtype=jnp.int32)[None] >= swarms.nit[:, None]
    return jax.tree.map(
        lambda all, last: jnp.where(jnp.expand_dims(ended, range(2, all.ndim)), last[:, None], all),
        history,
        snapshot(swarms),
    )
