"""Swarm-based quasi-Newton descent (SBQN).

Each iteration costs every agent one value and one gradient. There is no inner loop.

1. Step. An agent at x, with the gradient g and an approximation H of the inverse Hessian, tries

       x' = x - t H g,   and moves there if   F(x') <= F(x) + ARMIJO g'(x' - x).              (1)

   It then updates H by the BFGS formula. If it has not moved, its next trial shortens t to the
   minimum of the parabola through both values (Nocedal and Wright, sections 3.5 and 6.1).
2. Shed. As in Lu, Tadmor and Zenginoglu, an agent loses mass by its height above the best point.
   Here that gap is weighed against the progress of its step, so a fast descent keeps its mass:

       eta = shedding gap / (shedding gap + progress),   mass <- mass (1 - eta^2).            (2)

3. Respawn. An agent that has lost its mass or has come to rest begins again, anywhere in the region
   of starts or a random hop from the best point, as in basin hopping (Leary, 2000).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax.typing import ArrayLike

from sbgd_jax._local.geometry import ROUNDINGS, blocked, precision
from sbgd_jax._local.inverse_hessian import DENSE_UP_TO, Factored, Limited
from sbgd_jax._local.line_search import ARMIJO
from sbgd_jax._runtime.arrays import dot, is_concrete, positive_or_one, select
from sbgd_jax._search.descents import (
    FRESH_SHARE,
    LEAST_MASS,
    new_starts,
)
from sbgd_jax._search.space import Space, TracedDraws, new_space
from sbgd_jax._swarm.method import POSITIVE, TOLERANCE, Agents, Method, number

_GROWTH = 4  # The factor on t after a step that has met no curvature.
_SHORTEST, _LONGEST = 0.1, 0.5  # The limits of the factor on t after a rejection.


class SBQN(Method):
    """A swarm of quasi-Newton agents, for those who want the minimum and not the paper's figures.

    Each agent descends by BFGS, or above 100 unknowns by L-BFGS. One that lags behind the best
    point loses its mass and begins again elsewhere. With `max_evals`, the swarm runs to that budget
    and never beyond. Otherwise it stops once `restarts` descents in a row have found nothing lower.

    Attributes:
        restarts: That count of descents. Raise it for a function with very many local minima.
        shedding: How soon a slow descent is given up. A step that gains this share of the agent's
            gap to the best point costs it a quarter of its mass. With 0, none is given up.
        first_step: The length of a descent's first step, as a share of half the region's width.

    Raises:
        ValueError: If a setting is out of range. A traced one gives the status `BAD_SETTING`.

    Examples:
        >>> rastrigin = sbgd.objectives.rastrigin(3, shift=2)
        >>> result = sbgd.minimize(rastrigin, jnp.zeros(3), spread=4, method=sbgd.SBQN())
        >>> bool(jnp.allclose(result.x, 2, atol=1e-3)), bool(result.success)
        (True, True)
    """

    restarts: ArrayLike = number(200.0, POSITIVE)
    shedding: ArrayLike = number(2e-3, TOLERANCE)
    first_step: ArrayLike = number(0.1, POSITIVE)

    explores = True
    usual_agents = 8

    def init(self, agents: Agents, key: PRNGKey) -> dict[str, Any]:
        born = _born(agents.positions, agents.heights, _space_of(agents))
        return {"agents": born, "record": agents.best_height, "fruitless": jnp.int32(0)}

    def update(self, agents: Agents, state: dict[str, Any], key: PRNGKey) -> tuple[jax.Array, Any]:
        space, least = _space_of(agents), agents.best_height
        now, trials, progress, rests = self._stepped(agents, state["agents"], space)

        gap = self.shedding * (now["height"] - least)
        eta = jnp.where(gap > 0, gap / (gap + progress), 0).astype(trials.dtype)
        now["mass"] *= 1 - eta**2
        # An agent that is near the best point and no lower would only find that minimum again.
        returns = space.is_same(agents.best_position, now["x"]) & (now["height"] > least)
        ends = rests | returns | (now["mass"] < LEAST_MASS)

        starts = _drawn_starts(agents, space, key)
        born = _born(starts, agents.heights, space)
        now = jax.tree.map(lambda new, old: select(ends, new, old), born, now)

        gains = least < state["record"] - precision(least) ** 0.5 * abs(least)
        count = ends.sum(dtype=jnp.int32)
        return select(ends, starts, trials), {
            "agents": now,
            "record": jnp.where(gains, least, state["record"]),
            "fruitless": jnp.where(gains, 0, state["fruitless"] + count),
        }

    def at_rest(self, agents: Agents, state: dict[str, Any]) -> jax.Array:
        """The descent that has the best point is never cut short."""
        lowest = jnp.minimum(state["agents"]["height"], agents.heights).min()
        still_leads = (lowest <= agents.best_height) & (state["fruitless"] < 2 * self.restarts)
        return (state["fruitless"] >= self.restarts) & ~still_leads

    def _stepped(self, agents: Agents, old: dict[str, Any], space: Space) -> tuple[Any, ...]:
        """The agents after their trials, their next trials, their progress, and who is at rest."""
        is_new, s = old["height"] == jnp.inf, agents.positions - old["x"]
        predicted, fall = -dot(old["gradient"], s), old["height"] - agents.heights
        moves = (fall >= ARMIJO * jnp.maximum(predicted, 0)) & (agents.heights < jnp.inf)
        x, height, gradient = (
            select(moves, new, old[name])
            for name, new in [
                ("x", agents.positions),
                ("height", agents.heights),
                ("gradient", agents.gradients),
            ]
        )
        y = jnp.where(s != 0, agents.gradients - old["gradient"], 0)
        learns = moves & ~is_new & (dot(s, y) > 0)
        hessian = _kind(x)(**old["hessian"]).updated(s, y, learns, s != 0)

        shorter = jnp.nan_to_num(predicted / (2 * (predicted - fall))).clip(_SHORTEST, _LONGEST)
        step = jnp.where(is_new | learns, 1, old["step"] * jnp.where(moves, _GROWTH, shorter))
        held, unit = blocked(space.box, x, gradient), space.unit_at(x)
        hessian, direction, length = hessian.newton_step(jnp.where(held, 0, gradient))
        direction = jnp.where(held, 0, direction)
        first = self.first_step / positive_or_one((abs(direction) / unit).max(-1))
        trials = x + (step * jnp.where(hessian.scaled, length, first))[:, None] * direction

        eps, progress = precision(x, height), jnp.maximum(jnp.maximum(fall, predicted), 0)
        rests = (progress <= ROUNDINGS * eps * abs(height)) | (
            abs(s) <= eps * (abs(x) + eps * unit)
        ).all(-1)
        now = {"x": x, "height": height, "gradient": gradient, "hessian": hessian._asdict()}
        now |= {"step": step, "mass": old["mass"]}
        return now, trials.astype(x.dtype), progress, jnp.where(is_new, ~moves, rests)


def _space_of(agents: Agents) -> Space:
    is_open = is_concrete(agents.bounds) and np.isinf(agents.bounds).all()
    box = None if is_open else agents.bounds
    return new_space(agents.best_position, *agents.region, box, logs=True, integers=None)


def _drawn_starts(agents: Agents, space: Space, key: PRNGKey) -> jax.Array:
    """A new start for each agent, of the kinds that the global search draws."""
    count, dim = agents.positions.shape
    numbers = TracedDraws(key, 0, 0).uniform(count, 2 * dim + 4)
    offsets, coins, anew, *dials = jnp.split(numbers, np.cumsum([dim, dim, 1, 1, 1]), axis=1)
    fresh = (anew < FRESH_SHARE) | (agents.best_height == jnp.inf)
    return new_starts(space, agents.best_position, fresh, offsets, coins, dials)


def _kind(x: jax.Array) -> type[Factored | Limited]:
    return Factored if x.shape[-1] <= DENSE_UP_TO else Limited


def _born(x: jax.Array, like: jax.Array, space: Space) -> dict[str, Any]:
    """Agents that are yet to learn their heights. Any checkpoint can store these dicts."""
    ones, hessian = jnp.ones_like(x[:, 0]), _kind(x).of_units(space.unit_at(x))
    agents = {"x": x, "height": jnp.full_like(like, jnp.inf), "gradient": jnp.zeros_like(x)}
    return agents | {"hessian": hessian._asdict(), "step": ones, "mass": ones}
