"""Swarm-based simulated annealing.

Each agent follows the gradient, with noise at a temperature that falls with its mass m. Mass flows
from the agents above the swarm's mean value M = sum(m F) to those below it:

    dx = -grad F(x) dt + sqrt(2 sigma(m)) dW,   dm = -m (F(x) - M) dt.

The first equation takes Euler-Maruyama steps. The second is solved exactly with the heights held
still, m <- m exp(-F dt) / sum(m exp(-F dt)), so the masses stay positive and sum to 1. We choose

    sigma(m) = temperature (1 - m)^N,

which is about temperature / e for N equal masses, and 0 for an agent that has all the mass.

Reference: Z. Ding, M. Guerra, Q. Li and E. Tadmor, "Swarm-based gradient descent meets simulated
annealing", arXiv:2404.18015. The equations were checked against its abstract only.
"""

import math

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax.typing import ArrayLike

from sbgd_jax._runtime.draws import normal_like
from sbgd_jax._swarm.method import POSITIVE, TOLERANCE, Agents, Method, number


class SwarmAnnealing(Method):
    """Swarm-based simulated annealing, after Ding, Guerra, Li and Tadmor (arXiv:2404.18015).

    Light agents are hot and explore, and heavy ones are cold and descend. The light ones never come
    to rest, so a run ends at `max_steps` or `max_evals`, and its best point is then tested.

    Attributes:
        temperature: That of an agent without mass. It should be about the height of the barriers
            between minima. An agent with the share m of the mass has `temperature * (1 - m)**N`.
        dt: The time step, which is also the learning rate. It has to be under 2 over the
            objective's largest curvature.

    Raises:
        ValueError: If a setting is out of range. A traced one gives the status `BAD_SETTING`.

    Examples:
        >>> wells = lambda x: (x**2 - 1) ** 2 + x / 4
        >>> result = sbgd.minimize(wells, 1.0, spread=0.1, method=sbgd.SwarmAnnealing())
        >>> round(float(result.x), 2)
        -1.03
    """

    temperature: ArrayLike = number(1.0, TOLERANCE)
    dt: ArrayLike = number(0.01, POSITIVE)

    explores = True

    def init(self, agents: Agents, key: PRNGKey) -> jax.Array:
        """The logarithms of the masses, so that an agent can win back a mass that underflows."""
        return jnp.full_like(agents.heights, -math.log(len(agents.heights)))

    def update(self, agents: Agents, state: jax.Array, key: PRNGKey) -> tuple[jax.Array, jax.Array]:
        x, finite = agents.positions, agents.heights < jnp.inf
        # An agent without a value counts as the highest, and keeps some mass to come back with.
        highest = jnp.max(agents.heights, where=finite, initial=-jnp.inf)
        heights = jnp.where(finite, agents.heights, jnp.where(finite.any(), highest, 0))
        logs = jax.nn.log_softmax(state - self.dt * heights)
        sigma = self.temperature * (-jnp.expm1(logs)) ** len(x)
        kicks = jnp.sqrt(2 * sigma * self.dt)[:, None] * normal_like(x, key)
        return x - self.dt * agents.gradients + kicks, logs

    def at_rest(self, agents: Agents, state: jax.Array) -> bool:
        return False
