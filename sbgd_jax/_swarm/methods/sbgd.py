"""Swarm-based gradient descent (Lu, Tadmor and Zenginoglu, arXiv:2211.17157). An iteration is:

1. Exchange. Each agent hands the leader the share eta**p of its mass, where its relative height is
   eta = (F - F_min) / (F_max - F_min).
2. Elimination. Of n live agents, those lighter than tol_mass / n hand over the rest, and die.
3. Descent. With r its mass relative to the heaviest, each agent backtracks with the Armijo constant
   descent * r**q (see `descent.py`). So heavy agents settle, and light ones jump far.
4. Merging. Agents closer than tol_merge become one.

With `respawn`, from section 4 of the paper, the dead then come back to life round the leader.
"""

import dataclasses
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax.typing import ArrayLike

from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._results.swarm import Swarm
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.arrays import Array
from sbgd_jax._swarm.descent import (
    Backtracking,
    Direction,
    Engine,
    descend,
    is_optimizer,
    next_key,
    optimizer_memory,
    with_own_noise,
)
from sbgd_jax._swarm.hyperparams import with_hyperparams_of
from sbgd_jax._swarm.iteration import DescentMethod
from sbgd_jax._swarm.method import FRACTION, POSITIVE, TOLERANCE, choice, number
from sbgd_jax._swarm.state import best, count, indices, leading, lowest, pick, running, tally

_Curve = Callable[[jax.Array], jax.Array]


class SBGD(DescentMethod):
    """Swarm-based gradient descent.

    Each iteration an agent at relative height eta in [0, 1] sheds the share `eta**p` of its mass
    to the lowest agent. With r its mass relative to the heaviest, it then takes the first step h
    of `initial_step * shrink**k` for which `F(x - h g) <= F(x) - descent * r**q * h * |g|**2`.

    Attributes:
        p: The power of the mass transition. Larger values keep agents alive longer.
        q: The power of the step weight. Larger values make light agents bolder.
        descent: The paper's lambda, in (0, 1).
        shrink: The paper's gamma, in (0, 1).
        initial_step: The paper's h0, the longest step as a multiple of the gradient.
        tol_mass: An agent lighter than `tol_mass / n`, with n agents live, is eliminated.
        tol_merge: Agents closer than this merge.
        tol_residual: A move shorter than this counts as none; 0 turns the stop rule off.
        elimination: Test the mass from before the exchange ("deferred"), from after it
            ("immediate"), or never ("none").
        stop: End when the best position rests ("leader") or when all agents do ("swarm").
        direction: "gradient"; "random", within a cone round the gradient that widens as the
            agent gets lighter; an optax optimizer, whose update is the direction; or a function
            `direction(gradient, relative_mass, key)` that returns a vector to use in the place of
            the flat gradient. Where a direction does not lead down, the gradient is used.
        respawn: Redraw dead agents round the leader, in a box the size of the starts'.
        mass_transition: A function in place of `eta**p`, from one number in [0, 1] to another.
        step_weight: A function in place of `r**q`, from one number in [0, 1] to another.

    Raises:
        ValueError: If a setting is out of range. A traced one gives the status `BAD_SETTING`.

    References:
        J. Lu, E. Tadmor and A. Zenginoglu, "Swarm-based gradient descent method for non-convex
        optimization", Communications of the AMS 4 (2024), arXiv:2211.17157.

    Examples:
        >>> sbgd.SBGD(p=2).replace(stop="swarm").p
        2.0
    """

    p: ArrayLike = number(1.0, POSITIVE)
    q: ArrayLike = number(1.0, POSITIVE)
    descent: ArrayLike = number(0.2, FRACTION)
    shrink: ArrayLike = number(0.9, FRACTION)
    initial_step: ArrayLike = number(1.0, POSITIVE)
    tol_mass: ArrayLike = number(1e-4, TOLERANCE)
    tol_merge: ArrayLike = number(1e-3, TOLERANCE)
    tol_residual: ArrayLike = number(1e-4, TOLERANCE)
    elimination: Literal["deferred", "immediate", "none"] = choice("deferred", "immediate", "none")
    stop: Literal["leader", "swarm"] = choice("leader", "swarm")
    _: dataclasses.KW_ONLY
    direction: Direction = "gradient"
    respawn: bool = False
    mass_transition: Callable[[jax.Array], jax.Array] | None = None
    step_weight: Callable[[jax.Array], jax.Array] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        is_own = is_optimizer(self.direction) or callable(self.direction)
        if not is_own and self.direction not in ("gradient", "random"):
            raise ValueError(
                "direction must be 'gradient', 'random', a function or an optax optimizer, "
                f"got {self.direction!r}."
            )
        for name in ("mass_transition", "step_weight"):
            if getattr(self, name) is not None and not callable(getattr(self, name)):
                raise TypeError(f"{name} must be a function, got {getattr(self, name)!r}.")

    def advance(self, agents: Engine, swarm: Swarm) -> tuple[Swarm, jax.Array]:
        shed = _curve(agents, _relative_heights(swarm), self.p, self.mass_transition)
        swarm = _exchange(swarm, shed, self.elimination, self.tol_mass)

        relative_mass = swarm.masses / jnp.max(swarm.masses, axis=0, keepdims=True)
        demand = _curve(agents, relative_mass, self.q, self.step_weight) * self.descent
        how = Backtracking(self.direction, self.initial_step, self.shrink, relative_mass, demand)
        swarm, stepped = descend(agents, swarm, how)

        swarm = _merge(agents, swarm, jnp.asarray(self.tol_merge))
        return _respawn(agents, swarm, self.direction) if self.respawn else swarm, stepped

    def memory(self, objective: JaxProblem, positions: jax.Array) -> dict[str, ArrayTree]:
        memory = jax.vmap(lambda x: optimizer_memory(self.direction, objective, x))(positions)
        return {**memory, "reach": _reach(positions)} if self.respawn else memory

    @property
    def is_random(self) -> bool:
        return self.respawn or self.direction == "random" or callable(self.direction)

    @property
    def fits_kernel(self) -> bool:
        own_curves = self.mass_transition or self.step_weight
        return self.direction == "gradient" and not (self.respawn or own_curves)

    @property
    def thins_out(self) -> bool:
        return not self.respawn and self.elimination != "none"


# These settings suit a user who wants a minimum. The class's defaults are the paper's.
DEFAULT_METHOD = SBGD(p=2, stop="swarm")


def _curve(engine: Engine, share: jax.Array, power: ArrayLike, custom: _Curve | None) -> jax.Array:
    """`share**power` for shares in [0, 1], or the user's function in its place."""
    if custom is None:
        return _power(engine, share, power)
    value = jnp.asarray(jax.vmap(jax.vmap(custom))(share), share.dtype).reshape(share.shape)
    return jnp.clip(jnp.nan_to_num(value), 0, 1)


def _power(engine: Engine, share: jax.Array, exponent: ArrayLike) -> jax.Array:
    """`share**exponent`. On a CPU a general power costs more than all the rest of the exchange."""
    common = (exponent == 1) | (exponent == 2)

    def product() -> jax.Array:
        return jnp.where(exponent == 1, share, share * share)

    def general() -> jax.Array:  # XLA vectorises exp and log, but not pow.
        return jnp.where(common, product(), jnp.exp(exponent * jnp.log(share)))

    return engine.unless(jnp.all(common), general, product)


def _relative_heights(swarm: Swarm) -> jax.Array:
    """The paper's eta. Infinite heights get 1 and stay out of the extremes."""
    heights, alive = swarm.heights, swarm.alive
    finite = alive & (heights < jnp.inf)
    low = pick(heights, lowest(heights, alive))[None]
    high = jnp.max(jnp.where(finite, heights, -jnp.inf), axis=0, keepdims=True)
    # The heights are halved, since the difference of two finite heights could overflow.
    half, low, high = heights / 2, low / 2, high / 2
    between = jnp.where(half < high, jnp.minimum((half - low) / (high - low), 1), 1)
    return jnp.where(finite, jnp.where(half > low, between, 0), 1).astype(swarm.masses.dtype)


def _exchange(swarm: Swarm, shed: jax.Array, elimination: str, tol_mass: ArrayLike) -> Swarm:
    """Each agent hands the leader the share `shed` of its mass, or all of it if it dies."""
    masses, alive, on = swarm.masses, swarm.alive, running(swarm)[None]
    leads = leading(swarm)
    kept = masses - shed * masses
    survives = alive
    if elimination != "none":
        tested = masses if elimination == "deferred" else kept
        threshold = tol_mass / count(alive)[None].astype(masses.dtype)
        survives = alive & (leads | (tested >= threshold))
    kept = jnp.where(survives & ~leads, kept, 0)
    freed = jnp.sum(jnp.where(alive, masses - kept, 0), axis=0, keepdims=True)
    masses = jnp.where(on, jnp.where(leads, freed, kept), masses)
    return swarm.replace(masses=masses, alive=jnp.where(on, survives, alive))


def _merge(engine: Engine, swarm: Swarm, reach: jax.Array) -> Swarm:
    """Each agent joins the lowest one within reach, which keeps its place and takes the mass."""
    n_agents, n_trials, dim = swarm.positions.shape
    if n_agents == 1:
        return swarm
    own, trials = indices(swarm.alive), jnp.arange(n_trials, dtype=jnp.int32)[None]
    crowded = engine.may_merge(swarm.positions, swarm.alive & running(swarm)[None], reach)
    crowded &= reach > 0

    def choose(_: object, x: Array, index: Array, trial: Array, tol: Array) -> jax.Array:
        close = jnp.sum((swarm.positions[:, trial] - x[None]) ** 2, axis=1) < tol**2
        heights, alive = swarm.heights[:, trial], swarm.alive[:, trial]
        return lowest(heights, alive & close | (indices(close) == index))

    def follow(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        further = jnp.take_along_axis(carry[0], carry[0], axis=0, mode="promise_in_bounds")
        return further, jnp.any(further != carry[0])

    def join() -> tuple[jax.Array, jax.Array]:
        agents = swarm.positions, own, trials, reach
        picks = engine.map(choose, crowded, agents, own, n_agents * dim)
        root, _ = loops.while_loop(lambda carry: carry[1], follow, (picks, jnp.bool_(True)))

        # Each root sums its own masses, since a scatter adds in no fixed order on a GPU.
        def gather(_: object, index: jax.Array, trial: jax.Array) -> jax.Array:
            return jnp.sum(jnp.where(root[:, trial] == index, swarm.masses[:, trial], 0))

        masses = engine.map(gather, crowded, (own, trials), swarm.masses, n_agents)
        return masses, swarm.alive & (root == own)

    masses, alive = engine.unless(~jnp.any(crowded), join, lambda: (swarm.masses, swarm.alive))
    return swarm.replace(masses=masses, alive=alive)


def _reach(positions: jax.Array) -> jax.Array:
    """Half the width of one swarm's starts [N, d], for each agent to keep."""
    finite = jnp.where(jnp.isfinite(positions), positions, jnp.nan)
    width = jnp.nanmax(finite, axis=0) - jnp.nanmin(finite, axis=0)
    return jnp.broadcast_to(width / 2, positions.shape)


def _respawn(engine: Engine, swarm: Swarm, direction: Direction) -> Swarm:
    """Redraw the dead round the leader, which hands each of them 1 / N of its mass."""

    def redraw(objective: JaxProblem, centre: jax.Array, memory: dict[str, ArrayTree]) -> ArrayTree:
        key, kept = next_key(memory["key"])
        offset = jax.random.uniform(key, centre.shape, centre.dtype, -1, 1) * memory["reach"]
        x = objective.project(centre + offset)
        fresh = with_own_noise(
            optimizer_memory(direction, objective, x), jax.random.fold_in(key, 1)
        )
        fresh = with_hyperparams_of(memory, {**memory, **fresh})
        return x, {**fresh, "key": kept}

    dead = running(swarm)[None] & ~swarm.alive
    centres = jnp.broadcast_to(best(swarm)[0][None], swarm.positions.shape)
    old = swarm.positions, swarm.memory
    positions, memory = engine.map(redraw, dead, (centres, swarm.memory), old)
    leader = lowest(swarm.heights, swarm.alive), jnp.arange(dead.shape[1], dtype=jnp.int32)
    gifts = jnp.where(dead, swarm.masses[leader][None] / len(dead), 0)
    return swarm.replace(
        positions=positions,
        heights=engine.heights(positions, dead, swarm.heights),
        memory=memory,
        masses=(swarm.masses + gifts).at[leader].add(-gifts.sum(axis=0)),
        alive=swarm.alive | dead,
        nfev=tally(swarm.nfev, count(dead)),
    )
