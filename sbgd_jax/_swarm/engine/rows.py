"""Reading and writing rows of arrays, and packing the agents of a mask into a list."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree

from sbgd_jax._runtime import loops

_WORD = 32  # So many flags are packed into one integer.


def take(array: jax.Array, indices: jax.Array) -> jax.Array:
    """Rows at indices that are known to be in range."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(into: ArrayTree, indices: jax.Array, rows: ArrayTree) -> ArrayTree:
    """Write rows into every leaf; an index past the end drops its row."""
    return jax.tree.map(
        lambda old, new: old.at[indices].set(new, mode="drop", wrap_negative_indices=False),
        into,
        rows,
    )


def row(array: jax.Array, index: jax.Array | int, axis: int = 0) -> jax.Array:
    """One row, with no gather. An array of one row stands for any number of equal ones."""
    if array.shape[axis] == 1:
        return array.squeeze(axis)
    return jax.lax.dynamic_index_in_dim(
        array, index, axis % array.ndim, keepdims=False, allow_negative_indices=False
    )


def with_row(array: jax.Array, new: jax.Array, index: jax.Array) -> jax.Array:
    """The array with one row replaced, with no scatter."""
    return jax.lax.dynamic_update_index_in_dim(array, new, index, 0, allow_negative_indices=False)


class Queue(NamedTuple):
    """The first `size` entries of `slots` index the flattened [N * B]."""

    slots: jax.Array
    size: jax.Array


def ranks(mask: jax.Array) -> tuple[jax.Array, jax.Array]:
    """How many true entries precede each entry of a flat mask, and how many there are in all.

    This is a cumulative sum, but counting the bits of packed words is several times faster.
    """
    place = jnp.arange(_WORD, dtype=jnp.uint32)[None]
    rows = jnp.pad(mask, (0, -len(mask) % _WORD)).reshape(-1, _WORD)
    words = jnp.sum(rows.astype(jnp.uint32) << place, axis=1, dtype=jnp.uint32)
    counts = jax.lax.population_count(words).astype(jnp.int32)
    ends = jnp.cumsum(counts, dtype=jnp.int32)
    within = jax.lax.population_count(words[:, None] & ((1 << place) - 1)).astype(jnp.int32)
    return ((ends - counts)[:, None] + within).reshape(-1)[: len(mask)], ends[-1]


def append(queue: Queue, slots: jax.Array, mask: jax.Array) -> Queue:
    """The queue with the masked slots added at its end."""
    mask = jax.lax.optimization_barrier(mask)
    rank, added = ranks(mask)
    # The others add zero instead of being dropped: a branch per entry would be mispredicted.
    places = queue.slots.at[queue.size + rank]
    entries = slots * mask.astype(jnp.int32)
    return Queue(places.add(entries, mode="drop", wrap_negative_indices=False), queue.size + added)


def empty(capacity: int) -> Queue:
    return Queue(jnp.zeros(capacity, jnp.int32), jnp.int32(0))


def pack(mask: jax.Array, capacity: int) -> Queue:
    """List the true entries of a mask. One flag for all agents compiles faster."""
    slots = jnp.arange(capacity, dtype=jnp.int32)
    if mask.ndim == 0:
        return Queue(slots, jnp.where(mask, jnp.int32(capacity), 0))
    mask = jax.lax.optimization_barrier(mask)  # Fused with the reshape, it would divide per entry.
    return append(empty(capacity), slots, mask.reshape(-1))


def added(queue: Queue, slot: jax.Array, wanted: jax.Array) -> Queue:
    """`append` for one slot, with no scatter and no branch."""
    return Queue(with_row(queue.slots, slot, queue.size), queue.size + wanted.astype(jnp.int32))


def listed(mask: jax.Array) -> Queue:
    """`pack` for a flat mask, by a loop over its entries."""

    def add(slot: jax.Array, queue: Queue) -> Queue:
        return added(queue, slot, row(mask, slot))

    end = jax.lax.optimization_barrier(jnp.int32(len(mask)))  # Unrolled, it compiles for longer.
    return loops.fori_loop(jnp.int32(0), end, add, empty(len(mask)))
