"""The `Stepper` of a method that has an `update`.

In each iteration the method is told what was found at its points, and asks for the next ones. This
file does all the rest for it: it clips, evaluates, counts and keeps the best point. It also checks
what the method returns.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, PRNGKey
from jax.tree_util import PyTreeDef

from sbgd_jax._arguments.checks import Limits
from sbgd_jax._local.geometry import Box, clip
from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._results.status import Findings, decide
from sbgd_jax._results.swarm import Swarm
from sbgd_jax._runtime.arrays import Array, numpy_rules, select
from sbgd_jax._runtime.cpu.one_kernel import can_hold_under_vmap
from sbgd_jax._runtime.draws import hashed
from sbgd_jax._runtime.programs import MOST_PROGRAMS
from sbgd_jax._swarm.descent import Engine, Evaluated, reads_key, traced_with_key
from sbgd_jax._swarm.iteration import limits_reached
from sbgd_jax._swarm.method import Agents, Method, defines
from sbgd_jax._swarm.state import (
    AGENT_FIELDS,
    WHOLE,
    best,
    lowest,
    outward,
    pick,
    remembering,
    running,
    tally,
    unshared,
)

TRACING_A_METHOD = "This was raised while JAX traced"
_STILL_ITERATIONS = 2  # A method with momentum may stand still for one.


class AskTell:
    """A `Stepper`. Each gradient counts as `differences` further values."""

    thins_out = False
    descends = in_lockstep = True

    def __init__(self, method: Method, differences: int, box: Box) -> None:
        """The `box` has a leading axis of trials, or of 1 if they share it."""
        self._method, self._box = method, box
        self._values_each = 1 + differences * method.uses_gradients
        self.tol_residual = getattr(method, "tol_residual", np.zeros((1, 1), np.float32))

    def memory(
        self, objective: JaxProblem, x: jax.Array, key: PRNGKey, number: Array, region: Box
    ) -> dict[str, Any]:
        """The state is all zeros until the starts are `evaluated`."""
        method, dtype = self._method, objective.shape.value_dtype
        types = needs_of(jax.tree.structure(method), x.shape, x.dtype, dtype).state
        whole = {
            "state": jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), types),
            "key": _key_of_trial(key, number),
            "best_position": x[0],
            "best_height": jnp.full((), jnp.inf, dtype),
            "region": jnp.stack(region) if region else outward(x) * np.array([[-1], [1]], x.dtype),
            "nit": jnp.int32(0),
            "still": jnp.int32(0),  # The last iterations in a row in which no agent has moved.
        }
        return {WHOLE: whole, **({"gradients": jnp.zeros_like(x)} if method.uses_gradients else {})}

    def evaluated(self, engine: Engine, swarm: Swarm, resumed: bool) -> Swarm:
        positions, count = swarm.positions, len(swarm.alive)
        if resumed:  # The objective may have changed, so the best point is measured anew too.
            positions = jnp.concatenate([positions, clip(self._box, best(swarm)[0])[None]])
        heights = jnp.zeros(positions.shape[:2], swarm.heights.dtype)
        gradients = jnp.zeros_like(positions) if self._method.uses_gradients else None
        found = engine.evaluate(positions, jnp.ones(heights.shape, bool), (heights, gradients))
        if resumed:
            swarm = remembering(swarm, best_position=positions[-1], best_height=found[0][-1])
            return _told(swarm, *jax.tree.map(lambda leaf: leaf[:count], (positions, found)))
        swarm = self._counted(_told(swarm.replace(nfev=0 * swarm.nfev), positions, found))
        return remembering(swarm, state=self._for_each_trial(_first_state, swarm, -1))

    def stops(self, swarm: Swarm, limits: Limits, height: jax.Array) -> Findings:
        """A swarm that has found no finite value yet may still find one."""
        price = len(swarm.alive) * self._values_each
        return limits_reached(swarm, limits, height, price)._replace(not_finite=False)

    def iterate(self, engine: Engine, limits: Limits, before: Swarm) -> Swarm:
        """A trial that has ended keeps its points, and so gets the same heights again."""
        on, whole, (old_x, old_height) = running(before), before.memory[WHOLE], best(before)
        asked, state = self._for_each_trial(_next_points, before, 0, (1, 0))
        asked = clip(self._box and tuple(side[None] for side in self._box), asked)
        positions = jnp.where(on[None, :, None] & jnp.isfinite(asked), asked, before.positions)
        who, old = jnp.broadcast_to(on[None], before.alive.shape), before.memory.get("gradients")
        after = _told(before, positions, engine.evaluate(positions, who, (before.heights, old)))
        after = self._counted(remembering(after, state=state, nit=whole["nit"] + 1))

        if defines(self._method, "at_rest"):
            rests = self._for_each_trial(_is_at_rest, after, 0)
        else:
            far = jnp.sum((positions - before.positions) ** 2, axis=2) >= self.tol_residual**2
            still = jnp.where(far.any(0), 0, whole["still"] + 1)
            after, rests = remembering(after, still=still), still >= _STILL_ITERATIONS
        x, height = best(after)
        after = after.replace(
            nit=before.nit + 1,
            moved=jnp.linalg.norm(x - old_x, axis=1),
            record=height,
            stalled=jnp.where(height < old_height, 0, before.stalled + 1),
        )
        spends = self._method.explores and limits.max_evals is not None
        found = self.stops(after, limits, height)._replace(converged=not spends and rests)
        return _where_running(on, after.replace(status=decide(found)), before)

    def _counted(self, swarm: Swarm) -> Swarm:
        values, gradients = self._values_each, int(self._method.uses_gradients)
        return swarm.replace(
            nfev=tally(swarm.nfev, jnp.int32(len(swarm.alive) * values)),
            njev=tally(swarm.njev, jnp.int32(len(swarm.alive) * gradients)),
        )

    def _for_each_trial(
        self, function: Callable[..., Any], swarm: Swarm, offset: int, axes: Any = 0
    ) -> Any:
        """`function(method, agents, state, key)`, with the key of iteration `nit + offset`."""

        def of_one(settings: tuple[Method, Box], rows: list[Array], whole: dict[str, Any]) -> Any:
            (method, box), (low, high) = settings, whole["region"]
            ends = whole["best_position"], whole["best_height"]
            agents = Agents(
                rows[0], rows[1], rows[2], *ends, (low, high), box or _open(low), whole["nit"]
            )
            # Threefry gives independent numbers for any two keys, so counting needs no hash.
            count = (whole["nit"] + offset).astype(jnp.uint32) * np.array([0, 1], np.uint32)
            key = jax.random.wrap_key_data(whole["key"] + count, impl="threefry2x32")
            return function(method, agents, whole["state"], key)

        settings, along = unshared((jax.tree.map(lambda leaf: leaf[0], self._method), self._box))
        rows = [swarm.positions, swarm.heights, swarm.memory.get("gradients")]
        with numpy_rules():
            return jax.vmap(of_one, (along, 1, 0), axes)(settings, rows, swarm.memory[WHOLE])


class Needs(NamedTuple):
    """What a method asks of the engine."""

    state: ArrayTree  # The types of its leaves.
    reads_key: bool
    fits_kernel: bool  # Whether a CPU can run it as one kernel.


@functools.lru_cache(MOST_PROGRAMS)
def needs_of(
    method: PyTreeDef, shape: tuple[int, ...], dtype: np.dtype, value_dtype: np.dtype
) -> Needs:
    """Trace a method for positions of this shape. That also shows the mistakes in it."""
    points, point = (jax.ShapeDtypeStruct(one, dtype) for one in (shape, shape[1:]))
    settings = jax.tree.unflatten(method, [jax.ShapeDtypeStruct((), dtype)] * method.num_leaves)
    if not defines(settings, "update"):
        raise TypeError(
            f"{type(settings).__name__} has no update(self, agents, state, key). A method needs "
            "that, to return the next positions and its new state."
        )

    def run(key: PRNGKey, method: Method, x: jax.Array, side: jax.Array) -> ArrayTree:
        heights, gradients = jnp.zeros(len(x), value_dtype), x if method.uses_gradients else None
        agents = Agents(
            x, heights, gradients, side, heights[0], (side, side), (side, side), jnp.int32(0)
        )
        state = _next_points(method, agents, _first_state(method, agents, None, key), key)[1]
        if defines(method, "at_rest"):
            _is_at_rest(method, agents, state, key)
        return state

    with numpy_rules():
        jaxpr, state = traced_with_key(run, settings, points, point)
    return Needs(state, reads_key(jaxpr), can_hold_under_vmap(jaxpr))


def _told(swarm: Swarm, positions: jax.Array, found: Evaluated) -> Swarm:
    """The swarms at these points, with the lowest of them if it is a new best."""
    (heights, gradients), (x, height) = found, best(swarm)
    memory = swarm.memory if gradients is None else {**swarm.memory, "gradients": gradients}
    leader = lowest(heights, jnp.ones_like(swarm.alive))
    gains = (low := pick(heights, leader)) < height
    x, height = jnp.where(gains[:, None], pick(positions, leader), x), jnp.where(gains, low, height)
    swarm = swarm.replace(positions=positions, heights=heights, memory=memory)
    return remembering(swarm, best_position=x, best_height=height)


def _key_of_trial(key: PRNGKey, number: Array) -> jax.Array:
    """The data of a key that differs for each trial. A hash compiles far sooner than `fold_in`."""
    data = jax.random.key_data(key)
    mixed = hashed(data + hashed(data[::-1] + np.array([1, 2], np.uint32)))
    return hashed(mixed + jnp.asarray(number, jnp.uint32))


def _open(like: jax.Array) -> tuple[np.ndarray, np.ndarray]:
    """Infinite bounds. They are known at once, so a method can leave out its work for them."""
    return np.full(like.shape, -np.inf, like.dtype), np.full(like.shape, np.inf, like.dtype)


def _where_running(on: jax.Array, new: Swarm, old: Swarm) -> Swarm:
    """The new swarms, in which the trials that have ended keep all that is not an agent's."""
    choose = functools.partial(select, on)
    names = vars(old).keys() - set(AGENT_FIELDS)
    fields = {name: choose(getattr(new, name), getattr(old, name)) for name in sorted(names)}
    return remembering(
        new.replace(**fields), **jax.tree.map(choose, new.memory[WHOLE], old.memory[WHOLE])
    )


# The calls of the user's code, with the checks of what it returns.


@contextlib.contextmanager
def _blaming(method: Method, function: str) -> Iterator[str]:
    name = f"{type(method).__name__}.{function}"
    try:
        yield name
    except jax.errors.ConcretizationTypeError as error:
        raise TypeError(
            f"{name} needs the value of something that is traced: the agents, the state, or a "
            "setting that is a float. Use jnp.where in the place of if, and annotate a setting "
            "that fixes a shape as an int."
        ) from error
    except Exception as error:
        error.add_note(f"{TRACING_A_METHOD} {name}, which gets one swarm.")
        if not method.uses_gradients and "None" in str(error):
            error.add_note("agents.gradients is None, since uses_gradients is False.")
        if not defines(method, "init") and "None" in str(error):
            error.add_note("The first state is None, since the method has no init.")
        raise


def _as_arrays(state: Any, agents: Agents, name: str) -> ArrayTree:
    def array(path: jax.tree_util.KeyPath, leaf: Any) -> jax.Array:
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float):
            raise TypeError(
                f"{name} returns a {type(leaf).__name__} as state{jax.tree_util.keystr(path)}. A "
                "state holds only arrays and numbers, in tuples, dicts or other pytrees."
            )
        return jnp.asarray(leaf, agents.positions.dtype if isinstance(leaf, float) else None)

    return jax.tree.map_with_path(array, state)


def _first_state(method: Method, agents: Agents, _: Any, key: PRNGKey) -> ArrayTree:
    with _blaming(method, "init") as name:
        state = method.init(agents, key)
    # A weak type would change with the first update.
    return jax.tree.map(lambda leaf: _like(leaf, leaf), _as_arrays(state, agents, name))


def _next_points(
    method: Method, agents: Agents, old: Any, key: PRNGKey
) -> tuple[jax.Array, ArrayTree]:
    # The method gets containers of its own, which it may change in place.
    with _blaming(method, "update") as name:
        answer = method.update(agents, jax.tree.map(lambda leaf: leaf, old), key)
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise TypeError(f"{name} must return a pair (positions, state). Without a state, use None.")
    positions, wanted = answer[0], agents.positions
    if getattr(positions, "shape", None) != wanted.shape or jnp.iscomplexobj(positions):
        raise ValueError(
            f"{name} must return real positions of shape {wanted.shape}, with a row for each "
            f"agent, before its state. It returned {_types_of(positions)}."
        )
    new = _as_arrays(answer[1], agents, name)
    fix = "Have init return a state with the structure, shapes and dtypes that update returns."
    if jax.tree.structure(new) != jax.tree.structure(old):  # type: ignore[operator]
        raise TypeError(
            f"{name} changes its state from {_types_of(old)} to {_types_of(new)}. {fix}"
        )
    for (path, was), now in zip(jax.tree.leaves_with_path(old), jax.tree.leaves(new), strict=True):
        if now.shape != was.shape or _kind(now) != _kind(was):
            where = f"state{jax.tree_util.keystr(path)}"
            raise TypeError(
                f"{name} changes {where} from {_types_of(was)} to {_types_of(now)}. {fix}"
            )
    return jnp.asarray(positions, wanted.dtype), jax.tree.map(_like, new, old)


def _is_at_rest(method: Method, agents: Agents, state: Any, _: PRNGKey) -> jax.Array:
    with _blaming(method, "at_rest") as name:
        answer = method.at_rest(agents, state)
    if answer is None or jnp.shape(answer) or jnp.result_type(answer).kind != "b":
        raise TypeError(f"{name} must return one bool for the swarm, got {_types_of(answer)}.")
    return jnp.asarray(answer)


def _kind(leaf: jax.Array) -> object:
    """Floats of two widths are of one kind, since a random draw is in JAX's default width."""
    kinds = (jnp.floating, jnp.integer, jnp.complexfloating)
    return next((kind for kind in kinds if jnp.issubdtype(leaf.dtype, kind)), leaf.dtype)


def _like(leaf: jax.Array, old: jax.Array) -> jax.Array:
    is_key = jnp.issubdtype(old.dtype, jax.dtypes.prng_key)
    return leaf if is_key else jax.lax.convert_element_type(leaf, old.dtype)


def _types_of(tree: Any) -> str:
    shown = jax.tree.map(lambda leaf: f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}", tree)
    return str(shown).replace("'", "")
