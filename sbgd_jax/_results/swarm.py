"""The state of a swarm and its history, as users get and store them."""

import dataclasses
from typing import Any, NamedTuple, Self, TypeAlias

import jax
from chex import ArrayTree

STATE_VERSION = 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Swarm:
    """All that a run carries from one iteration to the next, as a plain pytree of arrays.

    Shapes are those of one trial; a batch has a leading trial axis on every leaf.

    Attributes:
        positions: A pytree like x with leaves [N, ...]. A dead agent keeps its last position.
        heights: [N], the objective at each agent; +inf where it is not finite.
        masses: [N], summing to 1; 0 for dead agents.
        alive: [N], the mask. A live agent can have mass 0.
        memory: What the method keeps per agent, such as optax states and random keys. For a method
            with an `update`, `memory["swarm"]` has its `"state"` and the best point so far.
        status: A `Status` code.
        nit: Iterations so far.
        nfev: Objective values so far.
        njev: Gradients so far.
        moved: How far the best position moved in the last iteration.
        record: The least height seen in the last call.
        stalled: The iterations of that call since `record` last fell.
        version: The format of this state, for checkpoints.
    """

    positions: ArrayTree
    heights: jax.Array
    masses: jax.Array
    alive: jax.Array
    memory: dict[str, ArrayTree]
    status: jax.Array
    nit: jax.Array
    nfev: jax.Array
    njev: jax.Array
    moved: jax.Array
    record: jax.Array
    stalled: jax.Array
    version: jax.Array

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)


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

    x: ArrayTree
    fun: jax.Array
    positions: ArrayTree
    heights: jax.Array
    masses: jax.Array
    alive: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BestHistory:
    """What `history="best"` keeps: row 0 is the start, and rows after `nit` repeat the end.

    Attributes:
        fun: [max_steps + 1], the best height, as in `History`.
        nfev: [max_steps + 1], the objective values so far.
        njev: [max_steps + 1], the gradients so far.
    """

    fun: jax.Array
    nfev: jax.Array
    njev: jax.Array


AnyHistory: TypeAlias = History | BestHistory | None
