"""Gradient descent with backtracking."""

from typing import Literal

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sbgd_jax._results.swarm import Swarm
from sbgd_jax._swarm.descent import Backtracking, Engine, descend
from sbgd_jax._swarm.iteration import DescentMethod
from sbgd_jax._swarm.method import FRACTION, POSITIVE, TOLERANCE, choice, number


class BacktrackingGD(DescentMethod):
    """The paper's GD(BT): gradient descent with Armijo's line search, for each agent on its own.

    An agent takes the first step h of `initial_step * shrink**k` for which
    `F(x - h g) <= F(x) - descent * h * |g|**2`. That is the step of `SBGD` with r = 1.

    Attributes:
        descent: The share of the slope that a step has to gain, in (0, 1).
        shrink: The factor from one step size to the next, in (0, 1).
        initial_step: The longest step, as a multiple of the gradient.
        tol_residual: A move shorter than this counts as none; 0 turns the stop rule off.
        stop: End when the best position rests ("leader") or when all agents do ("swarm").

    Raises:
        ValueError: If a setting is out of range. A traced one gives the status `BAD_SETTING`.
    """

    descent: ArrayLike = number(0.2, FRACTION)
    shrink: ArrayLike = number(0.9, FRACTION)
    initial_step: ArrayLike = number(1.0, POSITIVE)
    tol_residual: ArrayLike = number(1e-4, TOLERANCE)
    stop: Literal["leader", "swarm"] = choice("leader", "swarm")

    def advance(self, agents: Engine, swarm: Swarm) -> tuple[Swarm, jax.Array]:
        ones = jnp.ones_like(swarm.masses)
        how = Backtracking("gradient", self.initial_step, self.shrink, ones, ones * self.descent)
        return descend(agents, swarm, how)

    @property
    def fits_kernel(self) -> bool:
        return True
