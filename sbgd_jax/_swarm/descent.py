"""The descent of one agent: its direction p, and the backtracking line search along it.

p is the gradient g, a random direction near it, or the opposite of an optax update. The agent moves
to x - h p for the first h = initial_step * shrink**k, k = 0, 1, ..., that meets Armijo's condition

    F(x - h p) <= F(x) - demand * h * g . p.

In a box the new point y is clipped, and g . (x - y) replaces h * g . p. It must be the first h: on
a non-convex function, bisection or a warm start would find another, and lose the long jumps.
Points are [d, ...], so that any batch axes can follow. An `Engine` chooses those batches.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree, PRNGKey
from jax.typing import ArrayLike

from sbgd_jax._local.geometry import Box
from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._results.swarm import Swarm
from sbgd_jax._runtime.arrays import Array, numpy_rules
from sbgd_jax._swarm.state import counted, movers

Direction: TypeAlias = Literal["gradient", "random"] | optax.GradientTransformation
Work: TypeAlias = Callable[..., ArrayTree]  # It takes the objective, then any arrays.
# A search gives up at this share of initial_step, or after this many tries.
_SMALLEST_STEP = 1e-30
_MOST_TRIES = 10_000


def is_optimizer(value: object) -> bool:
    return hasattr(value, "init") and hasattr(value, "update")


def next_key(data: jax.Array) -> tuple[PRNGKey, jax.Array]:
    """A key to use, and the data to keep. States hold raw data, which any checkpointer stores."""
    use, keep = jax.random.split(jax.random.wrap_key_data(data, impl="threefry2x32"))
    return use, jax.random.key_data(keep)


def optimizer_memory(
    direction: Direction, objective: JaxProblem, x: jax.Array
) -> dict[str, ArrayTree]:
    """The optax part of the memory of an agent that starts at x."""
    if isinstance(direction, str):
        return {}
    with numpy_rules():
        return {"optimizer": direction.init(objective.layout.unflatten(x))}


def optax_update(
    optimizer: optax.GradientTransformation,
    objective: JaxProblem,
    x: jax.Array,
    height: jax.Array,
    gradient: jax.Array,
    state: ArrayTree,
) -> tuple[jax.Array, ArrayTree, jax.Array]:
    """One agent's flat update, its new state, and the evaluations of optax's own line search."""
    layout = objective.layout

    # optax's line searches use reverse mode, which this rule gives to forward-only objectives too.
    @jax.custom_jvp
    def value(objective: JaxProblem, point: jax.Array) -> jax.Array:
        return objective.value(objective.project(point)).astype(x.dtype)

    @value.defjvp
    def _(primals: ArrayTree, tangents: ArrayTree) -> tuple[jax.Array, jax.Array]:
        objective, point = primals
        return value(*primals), objective.gradient(objective.project(point)) @ tangents[1]

    slope = layout.unflatten(gradient)
    with numpy_rules():  # optax is not written for strict promotion.
        update, new_state = optax.with_extra_args_support(optimizer).update(
            slope,
            state,
            layout.unflatten(x),
            value=height.astype(x.dtype),
            grad=slope,
            value_fn=lambda params: value(objective, layout.flatten(params)),
        )
    searches = optax.tree_utils.tree_get_all_with_path(new_state, "num_linesearch_steps")
    evaluations = sum((jnp.asarray(steps, jnp.int32) for _, steps in searches), jnp.int32(0))
    new_state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), new_state, state)
    return layout.flatten(update), new_state, evaluations


def _random_direction(key: PRNGKey, gradient: jax.Array, relative_mass: jax.Array) -> jax.Array:
    """A vector as long as the gradient, at a cosine to it that is uniform in [(1 + r) / 2, 1]."""
    if gradient.size == 1:
        return gradient
    angle_key, side_key = jax.random.split(key)
    cosine = jax.random.uniform(angle_key, (), gradient.dtype, (1 + relative_mass) / 2, 1)
    length = jnp.linalg.norm(gradient)
    unit = gradient / length
    side = jax.random.normal(side_key, gradient.shape, gradient.dtype)
    side -= (side @ unit) * unit
    side /= jnp.linalg.norm(side)
    return cosine * gradient + jnp.sqrt(jnp.maximum(1 - cosine**2, 0)) * length * side


class Heading(NamedTuple):
    """An agent will move to `x - h * uphill`, and expects F to fall at the rate `slope`."""

    uphill: jax.Array
    slope: jax.Array
    gradient: jax.Array | None  # A box's test needs it. None without a box, or if it is `uphill`.
    extra: jax.Array | None  # Evaluations that optax made.
    memory: dict[str, ArrayTree]


def blank_heading(direction: Direction, bounded: bool, swarm: Swarm) -> Heading:
    """Zeros in the shape of all agents' headings."""
    zeros = jnp.zeros_like(swarm.positions)
    return Heading(
        uphill=zeros,
        slope=jnp.zeros_like(swarm.masses),
        gradient=zeros if bounded and direction != "gradient" else None,
        extra=jnp.zeros(swarm.alive.shape, jnp.int32) if is_optimizer(direction) else None,
        memory=swarm.memory,
    )


def aim(
    direction: Direction,
    objective: JaxProblem,
    x: jax.Array,
    height: jax.Array,
    relative_mass: jax.Array,
    memory: dict[str, ArrayTree],
) -> Heading:
    """One agent's heading. A direction that does not descend is replaced by the gradient."""
    gradient = objective.gradient(x)
    if direction == "gradient":
        return Heading(gradient, jnp.sum(gradient * gradient), None, None, memory)

    memory, extra = dict(memory), None
    if isinstance(direction, str):
        key, memory["key"] = next_key(memory["key"])
        uphill = _random_direction(key, gradient, relative_mass)
    else:
        update, memory["optimizer"], extra = optax_update(
            direction, objective, x, height, gradient, memory["optimizer"]
        )
        uphill = -update
    uphill = jnp.where(objective.blocked(x, uphill), 0, uphill)
    slope = jnp.sum(gradient * uphill)
    descends = (slope > 0) & (slope < jnp.inf)
    uphill = jnp.where(descends, uphill, gradient)
    if direction == "random":
        # The search asks for half the usual slope, since every direction in the cone has that much.
        slope, gradient = jnp.sum(gradient * gradient) / 2, uphill / 2
    else:
        slope = jnp.where(descends, slope, jnp.sum(gradient * gradient))
    return Heading(uphill, slope, None if objective.box is None else gradient, extra, memory)


class Backtracking(NamedTuple):
    """How the agents step: along `direction`, by `initial_step * shrink**k` for k = 0, 1, ..."""

    direction: Direction
    initial_step: Array
    shrink: Array
    relative_mass: jax.Array
    demand: jax.Array  # The share of its slope that each agent asks for.

    @property
    def most_tries(self) -> jax.Array:
        most = jnp.log(jnp.asarray(_SMALLEST_STEP, self.shrink.dtype)) / jnp.log(self.shrink) + 1
        return jnp.clip(jnp.nan_to_num(most), 1, _MOST_TRIES).astype(jnp.int32)


class Ray(NamedTuple):
    """The half-line along which an agent searches, and the decrease that it asks for."""

    origin: jax.Array
    uphill: jax.Array
    gradient: jax.Array | None  # As in `Heading`.
    height: jax.Array
    demand: jax.Array  # The least fall per unit of step; in a box, per unit of g . (x - x_new).


class Stepped(NamedTuple):
    """Agents after their searches. `extra` counts the evaluations that optax made, if any."""

    position: jax.Array
    height: jax.Array
    tries: jax.Array
    extra: jax.Array | None
    memory: dict[str, ArrayTree]


def landing(line: Ray, box: Box, step: jax.Array) -> jax.Array:
    """The point to which a step of this size leads, clipped to the box."""
    point = line.origin - step[None] * line.uphill
    return point if box is None else jnp.clip(point, *box)


def passes(line: Ray, box: Box, step: jax.Array, point: jax.Array, value: jax.Array) -> jax.Array:
    """Whether the value at a step's landing is finite and meets Armijo's condition."""
    if box is not None:
        gradient = line.uphill if line.gradient is None else line.gradient
        step = jnp.maximum(jnp.sum(gradient * (line.origin - point), axis=0), 0)
    return (value <= line.height - (step * line.demand).astype(value.dtype)) & (value > -jnp.inf)


class Engine(Protocol):
    """What a method asks of the engine, which is to apply a function to some of the agents.

    `who` is a mask [N, B], or one flag for all. The other agents keep their entry of `into`.
    """

    def map(
        self, work: Work, who: Array, inputs: ArrayTree, into: ArrayTree, cost: int | None = None
    ) -> ArrayTree:
        """`work(objective, *entries)` for each agent's entries of `inputs`.

        Their leaves are [N, B, ...], or [1, B, ...] or [1, 1, ...] where agents share them. For
        work without the objective, `cost` counts the numbers that one agent touches.
        """

    def map_trials(self, work: Work, inputs: ArrayTree) -> ArrayTree:
        """`work(objective, *entries)` for each trial's entries of `inputs`, [B or 1, ...]."""

    def heights(self, positions: jax.Array, who: jax.Array, into: jax.Array) -> jax.Array:
        """The objective at the agents. Every non-finite value ranks worst, as +inf."""

    def backtrack(self, swarm: Swarm, who: jax.Array, how: Backtracking) -> Stepped:
        """Each agent takes the first step that `passes`, or stays if its slope is not finite."""

    def may_merge(self, positions: jax.Array, alive: jax.Array, reach: jax.Array) -> jax.Array:
        """A mask that holds at least the agents with a neighbour within reach."""

    def power(self, share: jax.Array, exponent: ArrayLike) -> jax.Array:
        """`share**exponent`, for shares in [0, 1]."""


def descend(engine: Engine, swarm: Swarm, how: Backtracking) -> tuple[Swarm, jax.Array]:
    """The swarm after a line search by each agent that can move, and the mask of those."""
    steps = movers(swarm)
    new = engine.backtrack(swarm, steps, how)
    swarm = swarm.replace(positions=new.position, heights=new.height, memory=new.memory)
    extra = 0 if new.extra is None else new.extra
    return counted(swarm, new.tries + extra, steps.astype(jnp.int32) + extra), steps
