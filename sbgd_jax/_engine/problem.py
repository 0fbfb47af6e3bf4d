"""What the engine is given and what it returns.

Every leaf of a `Problem` has a leading axis whose length divides the number of trials; equal runs
of consecutive trials share an entry. So one data set serves all trials (length 1), each has its
own, or, under a user's `vmap`, each experiment has its own, and nothing is copied.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sbgd_jax._engine.schedule import Schedule
from sbgd_jax._swarm.method import Method
from sbgd_jax._swarm.objective import FlatObjective
from sbgd_jax._swarm.state import Swarm
from sbgd_jax._swarm.stop import Limits


class Starts(NamedTuple):
    """Where trials begin: from a `swarm`, or at `positions`, with the rest drawn in `region`.

    The entry points fill it with users' pytrees, and `flat_starts` turns those into the engine's.
    """

    number: Any = 0  # The trial's; it is folded into the key.
    key: jax.Array | None = None
    positions: Any = None
    region: Any = None
    swarm: Swarm | None = None
    label: Any = None  # The trial's number for a callback, which differs along a user's vmap too.


class Problem(NamedTuple):
    """The traced part of an experiment."""

    objective: FlatObjective
    method: Method
    limits: Limits
    starts: Starts


@dataclasses.dataclass(frozen=True)
class Spec:
    """The static part of an experiment."""

    n_agents: int
    n_trials: int = 1
    batched: bool = False  # Whether the user's starts and results have an axis of trials.
    grid: tuple[int, ...] = ()  # A sweep's shape. Each start is tried at all its points in a row.
    keep_swarm: bool = True
    devices: tuple[Any, ...] = ()
    unsharded: bool = False  # Whether each input is known to be on one device.
    schedule: Schedule = dataclasses.field(default_factory=Schedule)
    history_rows: int = 0
    moves: bool = True  # Whether any step is allowed. Without one, little has to be compiled.
    pauses: bool = False  # Whether trials that run out of steps count as still running.
    from_guess: bool = False  # Whether the answer must be no worse than the best start.
    finishes: bool = False  # Whether a trial that rests short of a minimum goes on to it.
    tests: bool = True  # Whether the ends are tested. If not, no status may be shown to anyone.
    precision: float = 0.0  # The relative noise that was measured in the values, or 0.
    report: Callable[..., None] | None = None  # Called with (on, index, nit, nfev, x, fun).


class History(NamedTuple):
    """A run, iteration by iteration: row 0 is the start, and rows after `nit` repeat the end.

    Attributes:
        x: The best position, a pytree like x with leaves [max_steps + 1, ...].
        fun: [max_steps + 1], the best height.
        positions: A pytree like x with leaves [max_steps + 1, N, ...].
        heights: [max_steps + 1, N].
        masses: [max_steps + 1, N].
        alive: [max_steps + 1, N].
    """

    x: Any
    fun: jax.Array
    positions: Any
    heights: jax.Array
    masses: jax.Array
    alive: jax.Array


# Each trial's best (x, height), its last swarm, of which only the counts may be kept,
# and its history.
Ends = tuple[tuple[jax.Array, jax.Array], Swarm, History | None]


def shared(tree: Any, dtype: Any = None) -> Any:
    """The tree as one entry for all trials."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype)[None], tree)


def take(array: jax.Array, indices: jax.Array) -> jax.Array:
    """Rows at indices that are known to be in range."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(into: Any, indices: jax.Array, rows: Any) -> Any:
    """Write rows into every leaf; an index past the end drops its row."""
    return jax.tree.map(
        lambda old, new: old.at[indices].set(new, mode="drop", wrap_negative_indices=False),
        into,
        rows,
    )


def row(array: jax.Array, index: Any, axis: int = 0) -> jax.Array:
    """One row, with no gather. An array of one row stands for any number of equal ones."""
    if array.shape[axis] == 1:
        return array.squeeze(axis)
    return jax.lax.dynamic_index_in_dim(
        array, index, axis % array.ndim, keepdims=False, allow_negative_indices=False
    )


def with_row(array: jax.Array, new: jax.Array, index: jax.Array) -> jax.Array:
    """The array with one row replaced, with no scatter."""
    return jax.lax.dynamic_update_index_in_dim(array, new, index, 0, allow_negative_indices=False)


def of_trials(tree: Any, trials: jax.Array, n_trials: int) -> Any:
    """The entries of the given trials. A leaf that all share keeps its length of 1."""

    def select(leaf: jax.Array) -> jax.Array:
        if len(leaf) == 1:
            return leaf
        return take(leaf, jax.lax.div(trials, jnp.int32(n_trials // len(leaf))))

    return jax.tree.map(select, tree)


def per_trial(tree: Any, trials: jax.Array, n_trials: int) -> Any:
    """The entries of some trials, shaped to broadcast over their agents."""
    return jax.tree.map(lambda leaf: leaf[None], of_trials(tree, trials, n_trials))
