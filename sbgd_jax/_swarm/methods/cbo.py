"""Consensus-based optimization (CBO).

The agents drift towards their weighted mean c, with noise that vanishes as they reach it:

    c = sum(w x) / sum(w),   w = exp(-alpha F(x)),
    x <- x - drift dt (x - c) + sigma sqrt(dt) D z,   z standard normal.

D is the diagonal matrix of x - c, or for isotropic noise the length of x - c.

References: R. Pinnau, C. Totzeck, O. Tse and S. Martin, "A consensus-based model for global
optimization and its mean-field limit", M3AS 27 (2017). For the anisotropic noise, J. A. Carrillo,
S. Jin, L. Li and Y. Zhu, "A consensus-based global optimization method for high dimensional machine
learning problems", ESAIM: COCV 27 (2021).
"""

from typing import Literal

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax.typing import ArrayLike

from sbgd_jax._runtime.draws import normal_like
from sbgd_jax._swarm.method import POSITIVE, TOLERANCE, Agents, Method, choice, number


class CBO(Method):
    """Consensus-based optimization (Pinnau, Totzeck, Tse and Martin, 2017). It uses no gradients.

    Attributes:
        alpha: The weight of an agent in the consensus is `exp(-alpha * F)`, so this has to suit the
            scale of the objective. Larger values favour the lowest agent.
        drift: The rate at which agents move to the consensus, which the literature calls lambda.
        sigma: The strength of the noise. If it is too large, the agents never agree.
        dt: The time step.
        noise: "anisotropic" scales each coordinate's noise by its own distance from the consensus.
            "isotropic" scales all by the whole distance, and needs a smaller `sigma` in more
            dimensions.
        tol_residual: The swarm rests when no agent moves this far; 0 turns the stop rule off.

    Raises:
        ValueError: If a setting is out of range. A traced one gives the status `BAD_SETTING`.

    Examples:
        >>> ackley = sbgd.objectives.ackley(2, shift=1)
        >>> result = sbgd.minimize(ackley, jnp.zeros(2), spread=3, method=sbgd.CBO())
        >>> bool(jnp.allclose(result.x, 1, atol=0.1))
        True
    """

    alpha: ArrayLike = number(100.0, POSITIVE)
    drift: ArrayLike = number(1.0, POSITIVE)
    sigma: ArrayLike = number(2.0, TOLERANCE)
    dt: ArrayLike = number(0.1, POSITIVE)
    noise: Literal["anisotropic", "isotropic"] = choice("anisotropic", "isotropic")

    uses_gradients = False

    def update(self, agents: Agents, state: None, key: PRNGKey) -> tuple[jax.Array, None]:
        x, heights = agents.positions, agents.heights
        # From the least height the weights cannot all underflow. If none is finite, all are equal.
        gaps = jnp.where(heights > heights.min(), heights - heights.min(), 0)
        weights = jnp.exp(-gaps * self.alpha).astype(x.dtype)[:, None]
        offsets = x - (weights * x).sum(0) / weights.sum()
        scale = (
            offsets if self.noise == "anisotropic" else jnp.linalg.norm(offsets, axis=1)[:, None]
        )
        kicks = self.sigma * jnp.sqrt(self.dt) * scale * normal_like(x, key)
        return x - self.drift * self.dt * offsets + kicks, None
