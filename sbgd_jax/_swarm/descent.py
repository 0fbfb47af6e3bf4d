"""The descent of one agent: its direction p, and the backtracking line search along it.

p is the gradient g, a random direction near it, or the opposite of an optax update. The agent moves
to x - h p for the first h = initial_step * shrink**k, k = 0, 1, ..., that meets Armijo's condition

    F(x - h p) <= F(x) - demand * h * g . p.

In a box the new point y is clipped, and g . (x - y) replaces h * g . p. It must be the first h: on
a non-convex function, bisection or a warm start would find another, and lose the long jumps.
Points are [d, ...], so that any batch axes can follow. An `Engine` chooses those batches.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, TypeGuard, TypeVar

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree, PRNGKey

from sbgd_jax._local.geometry import Box
from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._results.swarm import Swarm
from sbgd_jax._runtime.arrays import Array, numpy_rules
from sbgd_jax._runtime.jax_internals import AnyJaxpr, opened
from sbgd_jax._swarm.state import counted, movers

_T = TypeVar("_T")
Direction: TypeAlias = (
    Literal["gradient", "random"] | optax.GradientTransformation | Callable[..., jax.Array]
)
Work: TypeAlias = Callable[..., ArrayTree]  # It takes the objective, then any arrays.
# A search gives up at this share of initial_step, or after this many tries.
_SMALLEST_STEP = 1e-30
_MOST_TRIES = 10_000
Evaluated: TypeAlias = tuple[jax.Array, Array]  # Heights, and gradients or None.


def is_optimizer(value: object) -> TypeGuard[optax.GradientTransformation]:
    return hasattr(value, "init") and hasattr(value, "update")


def next_key(data: jax.Array) -> tuple[PRNGKey, jax.Array]:
    """A key to use, and the data to keep. States hold raw data, which any checkpointer stores."""
    use, keep = jax.random.split(jax.random.wrap_key_data(data, impl="threefry2x32"))
    return use, jax.random.key_data(keep)


def optimizer_memory(
    direction: Direction, objective: JaxProblem, x: jax.Array
) -> dict[str, ArrayTree]:
    """The optax part of the memory of an agent that starts at x."""
    if not is_optimizer(direction):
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


def chosen_direction(
    direction: Any, gradient: jax.Array, relative_mass: jax.Array, key: PRNGKey
) -> jax.Array:
    """The "random" one, or that of the user's function."""
    if direction == "random":
        return _random_direction(key, gradient, relative_mass)
    uphill = direction(gradient, relative_mass, key)
    if getattr(uphill, "shape", None) != gradient.shape:
        raise ValueError(
            f"direction must return an array like the flat gradient, of shape {gradient.shape}; "
            f"got {jax.tree.map(jnp.shape, uphill)}."
        )
    return jnp.asarray(uphill, gradient.dtype)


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
    if not is_optimizer(direction):
        key, memory["key"] = next_key(memory["key"])
        uphill = chosen_direction(direction, gradient, relative_mass, key)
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

    def steps(self, tried: jax.Array, count: int) -> jax.Array:
        """[1, B or 1, count], the step sizes that follow the first `tried`."""
        powers = (tried + jnp.arange(count, dtype=jnp.int32)).astype(self.shrink.dtype)
        return self.initial_step[..., None] * self.shrink[..., None] ** powers[None, None]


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


def evaluated(objective: JaxProblem, x: jax.Array, with_gradient: bool) -> Evaluated:
    """One point's height, and its gradient with 0 for what is not finite."""
    value, gradient = (
        objective.value_and_gradient(x) if with_gradient else (objective.value(x), None)
    )
    if gradient is not None:
        gradient = jnp.where(jnp.isfinite(gradient) & jnp.isfinite(value), gradient, 0)
    return jnp.where(jnp.isfinite(value), value, jnp.inf), gradient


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

    def evaluate(self, positions: jax.Array, who: jax.Array, into: Evaluated) -> Evaluated:
        """The heights at the agents, and their gradients unless `into` has None for those.

        The agents outside `who` may be evaluated too, where that is faster.
        """

    def backtrack(self, swarm: Swarm, who: jax.Array, how: Backtracking) -> Stepped:
        """Each agent takes the first step that `passes`, or stays if its slope is not finite."""

    def may_merge(self, positions: jax.Array, alive: jax.Array, reach: jax.Array) -> jax.Array:
        """A mask that holds at least the agents with a neighbour within reach."""

    def unless(
        self, is_needless: jax.Array, work: Callable[[], _T], shortcut: Callable[[], _T]
    ) -> _T:
        """`work()`. If that `is_needless`, the engine may get the same from the `shortcut`."""


def descend(engine: Engine, swarm: Swarm, how: Backtracking) -> tuple[Swarm, jax.Array]:
    """The swarm after a line search by each agent that can move, and the mask of those."""
    steps = movers(swarm)
    new = engine.backtrack(swarm, steps, how)
    swarm = swarm.replace(positions=new.position, heights=new.height, memory=new.memory)
    extra = 0 if new.extra is None else new.extra
    return counted(swarm, new.tries + extra, steps.astype(jnp.int32) + extra), steps


def with_own_noise(state: ArrayTree, key: PRNGKey) -> ArrayTree:
    """An optax state whose random keys depend on this one too.

    An optimizer such as `noisy_sgd` is made with one key, which would give all agents one noise.
    """

    def mixed(path: jax.tree_util.KeyPath, leaf: jax.Array) -> jax.Array:
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            data = mixed((jax.tree_util.GetAttrKey("key"),), jax.random.key_data(leaf))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
        is_raw_key = leaf.dtype == jnp.uint32 and "key" in jax.tree_util.keystr(path[-1:])
        return leaf ^ jax.random.bits(key, leaf.shape, jnp.uint32) if is_raw_key else leaf

    return jax.tree.map_with_path(mixed, state)


def traced_with_key(
    function: Callable[..., ArrayTree], *types: ArrayTree
) -> tuple[AnyJaxpr, ArrayTree]:
    """The jaxpr of `function(key, *others)`, and the types of what it returns."""
    key = jax.eval_shape(partial(jax.random.key, 0, impl="threefry2x32"))
    return jax.make_jaxpr(function, return_shape=True)(key, *types)


def reads_key(closed: AnyJaxpr) -> bool:
    """Whether a function that was `traced_with_key` draws random numbers."""
    jaxpr = opened(closed)
    read = [*jaxpr.outvars, *(var for equation in jaxpr.eqns for var in equation.invars)]
    return any(var is jaxpr.invars[0] for var in read)


def is_random(direction: Callable[..., jax.Array], point: jax.ShapeDtypeStruct) -> bool:
    """Whether a user's `direction` draws random numbers."""

    def call(key: PRNGKey, gradient: jax.Array) -> jax.Array:
        return chosen_direction(direction, gradient, gradient[0], key)

    return reads_key(traced_with_key(call, point)[0])
