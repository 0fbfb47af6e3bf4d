"""Independent copies of an optax optimizer."""

from typing import Literal

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree
from jax.typing import ArrayLike

from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._results.swarm import Swarm
from sbgd_jax._runtime.arrays import Array
from sbgd_jax._swarm.descent import Engine, is_optimizer, optax_update, optimizer_memory
from sbgd_jax._swarm.iteration import DescentMethod
from sbgd_jax._swarm.method import POSITIVE, TOLERANCE, choice, number
from sbgd_jax._swarm.state import counted, movers

_SCHEDULES = (optax.ScaleByScheduleState, optax.InjectStatefulHyperparamsState)


class Multistart(DescentMethod):
    """One independent copy of an optax optimizer for each agent.

    Attributes:
        optimizer: Any optax optimizer. It is static: a new object compiles anew.
        tol_residual: As in `SBGD`.
        stop: As in `SBGD`.
        step_scale: Multiplies every update. It is traced, so `optax.adam(1.0)` with
            `step_scale=h` is Adam(h) for any h in one compilation.

    Raises:
        ValueError: If a setting is out of range. A traced one gives the status `BAD_SETTING`.
        TypeError: If `optimizer` is not from optax.
    """

    optimizer: optax.GradientTransformation
    tol_residual: ArrayLike = number(1e-4, TOLERANCE)
    stop: Literal["leader", "swarm"] = choice("leader", "swarm")
    step_scale: ArrayLike = number(1.0, POSITIVE)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_optimizer(self.optimizer):
            raise TypeError(
                f"optimizer must be from optax, like optax.adam(0.1), got {self.optimizer!r}."
            )

    def advance(self, agents: Engine, swarm: Swarm) -> tuple[Swarm, jax.Array]:
        def move(
            objective: JaxProblem, x: Array, height: Array, scale: Array, state: ArrayTree
        ) -> ArrayTree:
            gradient = objective.gradient(x)
            update, state, extra = optax_update(
                self.optimizer, objective, x, height, gradient, state
            )
            usable = jnp.all(jnp.isfinite(update))
            # A schedule at 0, or MultiSteps, takes no step although it has a slope to follow.
            waits = jnp.all(update == 0) & (jnp.max(jnp.abs(gradient)) > 0) & (extra == 0)
            return jnp.where(usable, objective.project(x + scale * update), x), state, extra, waits

        steps, state = movers(swarm), swarm.memory["optimizer"]
        scale = jnp.broadcast_to(self.step_scale, steps.shape)
        positions, state, extra, waits = agents.map(
            move,
            steps,
            (swarm.positions, swarm.heights, scale, state),
            (swarm.positions, state, jnp.zeros(steps.shape, jnp.int32), jnp.zeros_like(steps)),
        )
        heights = agents.heights(positions, steps, swarm.heights)
        taken = heights < jnp.inf  # A step to a non-finite value is refused, as in a line search.
        swarm = swarm.replace(
            positions=jnp.where(taken[..., None], positions, swarm.positions),
            heights=jnp.where(taken, heights, swarm.heights),
            memory={"optimizer": state},
        )
        evaluations = steps.astype(jnp.int32) + extra
        return counted(swarm, evaluations, evaluations), steps & ~waits

    def memory(self, objective: JaxProblem, positions: jax.Array) -> dict[str, ArrayTree]:
        return jax.vmap(lambda x: optimizer_memory(self.optimizer, objective, x))(positions)

    def may_speed_up(self, swarm: Swarm) -> bool:
        def is_schedule(node: object) -> bool:
            return isinstance(node, _SCHEDULES)

        return any(map(is_schedule, jax.tree.leaves(swarm.memory, is_leaf=is_schedule)))

    @property
    def descends(self) -> bool:
        return False
