"""Applying a function to just the listed agents, in tiles of a fixed size."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from sbgd_jax._engine.problem import of_trials, put, take
from sbgd_jax._engine.schedule import Sizes
from sbgd_jax._swarm.agents import Queue
from sbgd_jax._swarm.objective import Objective

_WORD = 32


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


def _empty(capacity: int) -> Queue:
    return Queue(jnp.zeros(capacity, jnp.int32), jnp.int32(0))


def pack(mask: jax.Array) -> Queue:
    """List the true entries of a mask."""
    mask = jax.lax.optimization_barrier(mask)  # Fused with the reshape, it would divide per entry.
    return append(_empty(mask.size), jnp.arange(mask.size, dtype=jnp.int32), mask.reshape(-1))


@dataclasses.dataclass(frozen=True)
class PackedAgents:
    """The engine's side of `sbgd_jax._swarm.agents.Agents`, for a block of `trials` [B]."""

    objective: Objective
    trials: jax.Array
    n_trials: int
    sizes: Sizes

    pack = staticmethod(pack)

    @property
    def ladder(self) -> int:
        return self.sizes.ladder

    def map(
        self,
        function: Callable[..., Any],
        queue: Queue,
        inputs: tuple[Any, ...],
        into: Any,
        cost: int | None = None,
    ) -> Any:
        tile = self.sizes.wide_tile if cost is None else max(self.sizes.scratch // cost, 1)
        return self._tiles(lambda *rows: (function(*rows), None), queue, inputs, into, tile)[0]

    def sift(
        self,
        function: Callable[..., Any],
        queue: Queue,
        inputs: tuple[Any, ...],
        into: Any,
        ladder: bool = False,
    ) -> tuple[Any, Queue]:
        tile = self.sizes.tile if ladder else self.sizes.wide_tile
        return self._tiles(function, queue, inputs, into, tile)

    def _tiles(
        self, function: Callable[..., Any], queue: Queue, inputs: Any, into: Any, tile: int
    ) -> tuple[Any, Queue]:
        capacity = len(queue.slots)
        tile = min(tile, capacity)

        def flat(leaf: jax.Array) -> jax.Array:
            return leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:])

        def turn(carry: tuple[jax.Array, Any, Queue]) -> tuple[jax.Array, Any, Queue]:
            start, results, rest = carry
            places = start + jnp.arange(tile, dtype=jnp.int32)
            # Spare lanes repeat the last agent, so the objective only ever sees real points.
            slots = take(queue.slots, jnp.minimum(places, queue.size - 1))
            rows = jax.lax.rem(slots, jnp.int32(len(self.trials)))

            def gather(leaf: jax.Array) -> jax.Array:
                if leaf.shape[:2] == (1, 1):
                    return leaf[0]
                return take(flat(leaf), rows if len(leaf) == 1 else slots)

            objective = of_trials(self.objective, take(self.trials, rows), self.n_trials)
            new, done = function(objective, *jax.tree.map(gather, inputs))
            if done is not None:
                rest = append(rest, slots, ~done & (places < queue.size))
            if self.sizes.separate_kernels:
                # This changes nothing, as start < size. But XLA compiles a small loop into one
                # kernel, where it may leave a cosine scalar, unless the loop holds a sort.
                start = jax.lax.sort(jnp.stack([start, queue.size]))[0]
            return start + tile, put(results, slots, new), rest

        _, results, rest = jax.lax.while_loop(
            lambda carry: carry[0] < queue.size,
            turn,
            (jnp.int32(0), jax.tree.map(flat, into), _empty(capacity)),
        )
        return jax.tree.map(lambda new, old: new.reshape(old.shape), results, into), rest
