"""Where trials begin: users' points, regions and kept states, in the engine's form."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from sbgd_jax._arguments.checks import require
from sbgd_jax._arguments.points import Layout, as_floats, leading_shape
from sbgd_jax._inputs.region import Around, start_region
from sbgd_jax._results.swarm import STATE_VERSION, Swarm
from sbgd_jax._swarm.engine.task import Starts, SwarmPlan, shared
from sbgd_jax._swarm.method import Method, new_swarm
from sbgd_jax._swarm.objective import FlatObjective


def as_swarm(tree: Any) -> Any:
    """A checkpointer that is given no template restores a `Swarm` as a dict."""
    names = {field.name for field in dataclasses.fields(Swarm)}
    if isinstance(tree, Mapping) and names - {"memory"} <= tree.keys() <= names:
        return Swarm(**{**tree, "memory": dict(tree.get("memory") or {})})
    return tree


def _check_swarm(swarm: Swarm, axes: tuple[str, ...]) -> None:
    """Refuse a state of a later format, or with the wrong batch axes."""
    require(
        lambda version: version <= STATE_VERSION,
        f"The state has format version {{:.0f}}, and this release reads up to {STATE_VERSION}. "
        "Upgrade sbgd-jax.",
        swarm.version,
    )
    if jnp.ndim(swarm.alive) != len(axes):
        raise ValueError(
            f"The state must have the axes [{', '.join(axes)}], but its mask has shape "
            f"{jnp.shape(swarm.alive)}. Use run or step for one swarm, run_trials for a batch."
        )


def given_starts(
    positions: Any, axes: tuple[str, ...], key: Any
) -> tuple[Starts, Layout, tuple[int, ...]]:
    """Starts at positions or from a `Swarm`, their layout, and the sizes of the leading axes."""
    if isinstance(positions := as_swarm(positions), Swarm):
        _check_swarm(positions, axes)
        points = as_floats(positions.positions, "positions")
        starts = Starts(swarm=positions.replace(positions=points))
    else:
        points = as_floats(positions, "positions")
        starts = Starts(positions=points, key=key)
    sizes = leading_shape(points, axes, "positions")
    return starts, Layout.of(points, len(axes), positions), sizes


def flat_starts(
    given: Starts, spec: SwarmPlan, layout: Layout, method: Method, objective: FlatObjective
) -> Starts:
    """The starts as flat arrays, with a leading axis of trials."""
    trials, points = jnp.arange(spec.n_trials, dtype=jnp.int32), math.prod(spec.grid)
    number = jnp.asarray(given.number, jnp.int32) + trials // points
    label = number + trials % points * (spec.n_trials // points)
    starts = Starts(number, None if given.key is None else given.key[None], label=label)
    if isinstance(given.region, Around):
        centre, low, high = start_region(layout, given.region, objective.box)
        return starts._replace(region=(low[None], high[None]), positions=centre[None, None])
    if given.region is not None:
        return starts._replace(region=tuple(layout.flatten(side)[None] for side in given.region))
    positions, swarm = given.positions, given.swarm
    if not spec.batched:
        positions, swarm = shared((positions, swarm))
    if swarm is None:
        return starts._replace(positions=layout.flatten(positions))
    return starts._replace(swarm=_flat_swarm(swarm, layout, method, objective))


def _flat_swarm(swarms: Swarm, layout: Layout, method: Method, objective: FlatObjective) -> Swarm:
    """A batch of states in the engine's form, if they were made by a method of this kind."""
    swarms = swarms.replace(positions=layout.flatten(swarms.positions))
    key = jax.random.key(0)
    wanted = jax.eval_shape(lambda x: new_swarm(method, objective, x, key), swarms.positions[0])
    if len({jax.tree.structure(wanted), jax.tree.structure(swarms)}) > 1:
        raise ValueError(
            "The state was made with another kind of method: pass the same method as to init, or "
            "start afresh from state.positions. Or it was restored without a template, which loses "
            "the types of an optax state: restore it into the result of init."
        )
    return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), swarms, wanted)
