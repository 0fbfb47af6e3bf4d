"""How the engine runs a method, and the rules that stop a trial.

The engine knows a method only through a `Stepper`. There are two. The one here is for the methods
that step each agent themselves, through the `Engine`, as SBGD does with its line search. The one in
`ask_tell.py` is for every method that has an `update`.

Whether a trial at rest is at a minimum is tested afterwards, in `ending.py`.
"""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from chex import ArrayTree, PRNGKey

from sbgd_jax._arguments.checks import Goal, Limits
from sbgd_jax._local.geometry import Box
from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._results.status import Findings, Status, decide
from sbgd_jax._results.swarm import STATE_VERSION, Swarm
from sbgd_jax._runtime.arrays import Array
from sbgd_jax._swarm.descent import Engine, with_own_noise
from sbgd_jax._swarm.method import Method
from sbgd_jax._swarm.state import best, movers, running, tally


class Stepper(Protocol):
    """A method's part in the stages of a block of trials."""

    thins_out: bool  # Whether the swarm dwindles to a single agent if it runs long enough.
    descends: bool  # Whether the best height never rises.
    in_lockstep: bool  # Whether each iteration evaluates every agent exactly once.
    tol_residual: Array  # 0 for a method with a stop rule of its own.

    def memory(
        self, objective: JaxProblem, x: jax.Array, key: PRNGKey, number: Array, region: Box
    ) -> dict[str, Any]:
        """That of the trial of this `number` at [N, d], which were drawn in any `region`."""

    def evaluated(self, engine: Engine, swarm: Swarm, resumed: bool) -> Swarm:
        """The swarms with the heights at their starts."""

    def stops(self, swarm: Swarm, limits: Limits, height: jax.Array) -> Findings:
        """The limits that stop trials with this best height [B]."""

    def iterate(self, engine: Engine, limits: Limits, before: Swarm) -> Swarm:
        """One iteration of the running trials, with their new statuses."""


def trial_keys(key: PRNGKey, index: jax.Array) -> jax.Array:
    """A trial's two keys, for its starts and for its method. They depend on nothing else."""
    return jax.random.split(jax.random.fold_in(key, index))


def new_swarm(
    stepper: Stepper,
    objective: JaxProblem,
    positions: jax.Array,
    key: PRNGKey | None = None,
    number: Array = 0,
    region: Box = None,
) -> Swarm:
    """One trial's swarm at positions [N, d], with its heights still to be evaluated."""
    # A call without a key has a method that needs none, but an optax optimizer may have its own.
    key = (
        jax.random.wrap_key_data(jnp.zeros(2, jnp.uint32), impl="threefry2x32")
        if key is None
        else key
    )
    n_agents = len(positions)
    positions = jax.vmap(objective.project)(positions)
    return Swarm(
        positions=positions,
        heights=jnp.full(n_agents, jnp.inf, objective.shape.value_dtype),
        masses=jnp.full(n_agents, 1 / n_agents, positions.dtype),
        alive=jnp.ones(n_agents, bool),
        memory=stepper.memory(objective, positions, key, number, region),
        status=jnp.int32(Status.RUNNING),
        nit=jnp.int32(0),
        nfev=jnp.int32(n_agents),
        njev=jnp.int32(0),
        moved=jnp.zeros((), positions.dtype),
        record=jnp.full((), jnp.inf, objective.shape.value_dtype),
        stalled=jnp.int32(0),
        version=jnp.int32(STATE_VERSION),
    )


def limits_reached(swarm: Swarm, limits: Limits, height: jax.Array, price: int = 1) -> Findings:
    """For trials with this best height [B]. A further iteration takes `price` values at least."""
    reached, spent = limits.target is not None and height <= limits.target[0], swarm.nfev
    if limits.goal is not None:
        reached, spent = _towards(jax.tree.map(lambda leaf: leaf[0], limits.goal), swarm, height)
    return Findings(
        not_finite=~(height < jnp.inf),
        target=reached,
        patience=limits.patience is not None and swarm.stalled >= limits.patience[0],
        max_evals=limits.max_evals is not None and spent > limits.max_evals[0] - price,
        max_steps=swarm.nit >= limits.max_steps[0],
    )


def _towards(goal: Goal, swarm: Swarm, height: jax.Array) -> tuple[jax.Array, jax.Array]:
    """[B], whether each trial is at its goal, and its cost rounded down."""
    of_gradients = goal.gradient_cost * swarm.njev.astype(goal.gradient_cost.dtype)
    spent = tally(swarm.nfev, of_gradients.astype(jnp.int32))
    if goal.target is not None:
        return height <= goal.target, spent
    is_near = abs(best(swarm)[0] - goal.minimizer) <= goal.radius[:, None]
    return is_near.all(axis=1) & (height < jnp.inf), spent


class DescentMethod(Method):
    """A method that steps its agents itself. It has the settings `tol_residual` and `stop`."""

    def advance(self, agents: Engine, swarm: Swarm) -> tuple[Swarm, jax.Array]:
        """Move the running trials once and count the evaluations. The mask says who stepped.

        The engine's parameter keeps the name that it had in release 0.3.0.
        """
        raise NotImplementedError

    def memory(self, objective: JaxProblem, positions: jax.Array) -> dict[str, ArrayTree]:
        """What the agents of a new swarm at [N, d] keep between steps, besides a random key."""
        return {}

    def may_speed_up(self, swarm: Swarm) -> bool:
        """Whether short steps may be a warm-up, and then must not count as convergence."""
        return False

    @property
    def is_random(self) -> bool:
        """Whether each agent needs a random key."""
        return False

    @property
    def fits_kernel(self) -> bool:
        """Whether a CPU can run it as one kernel, which admits no random draws or user's code."""
        return False

    @property
    def is_plain(self) -> bool:
        """The name of `fits_kernel` in release 0.3.0."""
        return self.fits_kernel

    @property
    def thins_out(self) -> bool:
        """Whether the swarm dwindles to a single agent if it runs long enough."""
        return False

    @property
    def descends(self) -> bool:
        """Whether no step ever rises."""
        return True


class DescentStepper:
    """The `Stepper` of a `DescentMethod`. Each gradient counts as `differences` further values.

    A trial rests when its best point, or with `stop="swarm"` every agent, has moved less than
    `tol_residual`.
    """

    in_lockstep = False

    def __init__(self, method: Any, differences: int) -> None:
        self._method, self._differences = method, differences
        self.thins_out = method.thins_out
        self.descends, self.tol_residual = method.descends, method.tol_residual

    def memory(
        self, objective: JaxProblem, x: jax.Array, key: PRNGKey, number: Array, region: Box
    ) -> dict[str, Any]:
        memory = self._method.memory(objective, x)
        if "optimizer" in memory or self._method.is_random:
            key = trial_keys(key, number)[1]
        if "optimizer" in memory:
            keys = jax.random.split(jax.random.fold_in(key, 1), len(x))
            memory["optimizer"] = jax.vmap(with_own_noise)(memory["optimizer"], keys)
        if self._method.is_random:
            memory["key"] = jax.random.bits(key, (len(x), 2), jnp.uint32)
        return memory

    def evaluated(self, engine: Engine, swarm: Swarm, resumed: bool) -> Swarm:
        who = swarm.alive if resumed else jnp.bool_(True)
        return swarm.replace(heights=engine.heights(swarm.positions, who, swarm.heights))

    def stops(self, swarm: Swarm, limits: Limits, height: jax.Array) -> Findings:
        return limits_reached(swarm, limits, height)

    def iterate(self, engine: Engine, limits: Limits, before: Swarm) -> Swarm:
        method, differences = self._method, self._differences
        after, stepped = method.advance(engine, before)
        if differences:
            after = after.replace(nfev=tally(after.nfev, differences * (after.njev - before.njev)))
        on, (x, height) = running(before), best(after)
        moved, counts = jnp.linalg.norm(x - best(before)[0], axis=1), on
        if not method.descends:  # An iteration in which the optimizer waits is no sign of anything.
            counts &= (moved > 0) | ~jnp.any(movers(before) & ~stepped, axis=0)
        after = after.replace(
            nit=before.nit + on.astype(jnp.int32),
            moved=jnp.where(counts, moved, before.moved),
            record=jnp.minimum(height, before.record),
            stalled=jnp.where(height < before.record, 0, before.stalled + counts.astype(jnp.int32)),
        )
        at_rest = _rests(method, before, after, stepped) & counts
        found = limits_reached(after, limits, height)._replace(converged=at_rest)
        return after.replace(status=jnp.where(on, decide(found), before.status))


def _rests(method: Any, before: Swarm, after: Swarm, stepped: jax.Array) -> jax.Array:
    """[B], whether an iteration meets the method's stop rule. `stepped` [N, B] took a step."""
    tol = jnp.asarray(method.tol_residual)
    # Where rounding swallows the descent demand, an agent can hop between equal heights for ever.
    if method.stop == "leader":
        still = (after.moved < tol[0]) | (method.descends & (best(after)[1] >= best(before)[1]))
    else:
        far = jnp.linalg.norm(after.positions - before.positions, axis=2) >= tol
        hops = method.descends & (after.heights >= before.heights)
        still = ~jnp.any(stepped & far & ~hops, axis=0)
    if method.may_speed_up(before):
        still &= after.moved <= before.moved
    return still & (tol[0] > 0)
