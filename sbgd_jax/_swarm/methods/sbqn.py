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
   of starts or a random hop from the best point, as in basin hopping (Leary, 2000). But one that
   rests at a new best point begins again there, with an H that is far too large. BFGS is slow to
   correct an H that is too small, and so comes to rest early on a badly scaled function.
"""

from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax.typing import ArrayLike

from sbgd_jax._local.bfgs import optimistic
from sbgd_jax._local.geometry import ROUNDINGS, blocked, precision
from sbgd_jax._local.inverse_hessian import Factored, Limited, diagonal, kind_for
from sbgd_jax._local.line_search import ARMIJO
from sbgd_jax._runtime.arrays import barrier, dot, is_concrete, positive_or_one, select
from sbgd_jax._runtime.draws import TracedDraws
from sbgd_jax._search.descents import FRESH_SHARE, LEAST_MASS, new_starts
from sbgd_jax._search.space import Space, new_space
from sbgd_jax._swarm.method import POSITIVE, TOLERANCE, Agents, Method, number

_GROWTH = 4  # A trial is at most this many times as long as the last step.
_SHORTEST, _LONGEST = 0.1, 0.5  # The limits of the factor on t after a rejection.
_LEAST_UNIT = 10  # Times the root of the precision and the size of x, so that a step shows in x.
# Each agent's x, height, gradient, hessian and mass. Any checkpoint can store a dict.
_Descents: TypeAlias = dict[str, Any]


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
    shedding: ArrayLike = number(8e-3, TOLERANCE)
    first_step: ArrayLike = number(0.1, POSITIVE)

    explores = True
    usual_agents, usual_steps = 8, 10_000

    def init(self, agents: Agents, key: PRNGKey) -> dict[str, Any]:
        hessian = diagonal(_unit_at(_space_of(agents), agents.positions))
        descents = _born(agents.positions, agents.heights, hessian)
        # The record is the best height when an agent last began again at the best point.
        record = jnp.full_like(agents.best_height, jnp.inf)
        return {"descents": descents, "record": record, "fruitless": jnp.int32(0)}

    def update(self, agents: Agents, state: dict[str, Any], key: PRNGKey) -> tuple[jax.Array, Any]:
        space, least = _space_of(agents), agents.best_height
        now, trials, progress, rests = self._stepped(agents, state["descents"], space)
        x, height, gradient = now["x"], now["height"], now["gradient"]

        gap = self.shedding * (height - least)
        now["mass"] *= 1 - jnp.where(gap > 0, gap / (gap + progress), 0).astype(x.dtype) ** 2
        ends = rests | (now["mass"] < LEAST_MASS)

        gains = least + ROUNDINGS * precision(x, least) * abs(least) < state["record"]
        renews = rests & gains & (height <= least)
        starts = select(renews, x, _drawn_starts(agents, space, key))
        unit = _unit_at(space, starts)
        # The region may say nothing of the coordinates' scales, so such an H goes by their sizes.
        bold = optimistic(
            gradient, jnp.where(x != 0, abs(x), unit), blocked(space.box, x, gradient)
        )
        root = select(renews, bold, unit)
        born = _born(starts, height, diagonal(root, scaled=renews))
        return select(ends, starts, trials), {
            "descents": jax.tree.map(partial(select, ends), born, now),
            "record": jnp.where(renews.any(), least, state["record"]),
            "fruitless": jnp.where(gains, 0, state["fruitless"] + ends.sum(dtype=jnp.int32)),
        }

    def at_rest(self, agents: Agents, state: dict[str, Any]) -> jax.Array:
        return state["fruitless"] >= self.restarts

    def _stepped(
        self, agents: Agents, old: _Descents, space: Space
    ) -> tuple[_Descents, jax.Array, jax.Array, jax.Array]:
        """The descents after their trials, their next trials, their progress, and who rests."""
        is_new, s = old["height"] == jnp.inf, agents.positions - old["x"]
        predicted, fall = -dot(old["gradient"], s), old["height"] - agents.heights
        # A new best point is taken in any case, so that some agent descends from it.
        demand = jnp.where(agents.heights > agents.best_height, ARMIJO * predicted.clip(0), 0)
        moves = (fall >= demand) & (agents.heights < jnp.inf)
        x = select(moves, agents.positions, old["x"])
        height = select(moves, agents.heights, old["height"])
        gradient = select(moves, agents.gradients, old["gradient"])

        eps, unit = precision(x, height), _unit_at(space, x)
        progress = jnp.maximum(fall, abs(predicted))
        is_spent = progress <= ROUNDINGS * eps * abs(height)
        is_spent |= fall == 0  # Cancellation can hide a slope far above the height's own rounding.
        is_spent |= (abs(s) <= eps * (abs(x) + eps * unit)).all(-1)
        y = jnp.where(s != 0, agents.gradients - old["gradient"], 0)
        # A rejected trial shows the curvature too. It is used if rounding has ended the search,
        # and by the leader if it lies across the line's minimum, which is how it follows a kink.
        across = (dot(s, y) > predicted) & (height <= agents.best_height)
        learns = (moves | is_spent | across) & ~is_new & (dot(s, y) > 0)
        hessian = kind_for(x.shape[1])(**old["hessian"]).updated(s, y, learns, s != 0)

        held = blocked(space.box, x, gradient)
        hessian, direction, length = hessian.newton_step(jnp.where(held, 0, gradient))
        direction = jnp.where(held, 0, direction)
        # Lengths are in units. A new direction gets the full step, if that is not far longer than
        # the last. Without a new one, the line search goes on.
        size, last = ((abs(step) / unit).max(-1) for step in (direction, s))
        full = jnp.where(hessian.scaled, length * size, jnp.inf)
        shorter = jnp.nan_to_num(predicted / (2 * (predicted - fall))).clip(_SHORTEST, _LONGEST)
        step = last * jnp.where(moves, _GROWTH, shorter)
        step = jnp.where(is_new | learns, jnp.minimum(full, step.clip(self.first_step)), step)
        trials = (x + (step / positive_or_one(size))[:, None] * direction).astype(x.dtype)

        # A descent whose line search is spent goes on only if it has learnt of a longer way.
        rests = jnp.where(is_new, ~moves, is_spent & (~learns | (full <= _GROWTH * last)))
        now = {"x": x, "height": height, "gradient": gradient, "hessian": hessian._asdict()}
        return now | {"mass": old["mass"]}, trials, progress, barrier(rests)


def _born(x: jax.Array, like: jax.Array, hessian: Factored | Limited) -> _Descents:
    """Descents that are yet to learn their heights, whose dtype is `like` that of others."""
    known = {"x": x, "height": jnp.full_like(like, jnp.inf), "gradient": jnp.zeros_like(x)}
    return known | {"hessian": hessian._asdict(), "mass": jnp.ones_like(x[:, 0])}


def _drawn_starts(agents: Agents, space: Space, key: PRNGKey) -> jax.Array:
    """A new start for each agent, of the kinds that the global search draws."""
    count, dim = agents.positions.shape
    numbers = TracedDraws(key, 0, 0).uniform(count, 2 * dim + 4)
    offsets, coins, anew, *dials = jnp.split(numbers, np.cumsum([dim, dim, 1, 1, 1]), axis=1)
    fresh = (anew < FRESH_SHARE) | (agents.best_height == jnp.inf)
    return new_starts(space, agents.best_position, fresh, offsets, coins, dials)


def _space_of(agents: Agents) -> Space:
    """It has a log scale for each coordinate whose bounds are positive and span decades."""
    is_open = is_concrete(agents.bounds) and np.isinf(agents.bounds).all()
    box = None if is_open else agents.bounds
    return new_space(agents.best_position, *agents.region, box, logs=True, integers=None)


def _unit_at(space: Space, x: jax.Array) -> jax.Array:
    return jnp.maximum(space.unit_at(x), _LEAST_UNIT * precision(x) ** 0.5 * abs(x))
