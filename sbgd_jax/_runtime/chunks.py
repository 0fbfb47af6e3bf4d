"""Taking a batch a part at a time, so that the working memory does not grow with the batch."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax.custom_batching import custom_vmap

from sbgd_jax._runtime.devices import gathered, row_sharding, with_row_sharding

_In = TypeVar("_In")
_Out = TypeVar("_Out")
# From a count of problems, it makes the function for one, and says how many may go side by side.
Planner: TypeAlias = Callable[[int], tuple[Callable[[_In], _Out], int]]


def in_chunks(function: Callable[[jax.Array], ArrayTree], count: int, size: int) -> ArrayTree:
    """The results for `count` rows, from `function(indices)` for `size` of them at a time.

    The last chunk repeats the last row, so that the function is compiled only once.
    """
    rows = jnp.minimum(jnp.arange(-(-count // size) * size, dtype=jnp.int32), count - 1)
    results = jax.lax.map(function, rows.reshape(-1, size))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def planned_for_vmap(planner: Planner[_In, _Out]) -> Callable[[_In], _Out]:
    """The function for one problem. Under any depth of `vmap`, it is planned for all of them."""
    alone = custom_vmap(planner(1)[0])

    @alone.def_vmap
    def _(size: int, batched: list[ArrayTree], inputs: _In) -> tuple[_Out, ArrayTree]:
        def of_batches(count: int) -> tuple[Callable[[_In], _Out], int]:
            function, room = planner(count * size)
            return _mapped(function, batched, size, room), max(room // size, 1)

        results = planned_for_vmap(of_batches)(inputs)
        return results, jax.tree.map(lambda _: True, results)

    return alone


def _mapped(
    function: Callable[[_In], _Out], batched: ArrayTree, size: int, room: int
) -> Callable[[_In], _Out]:
    """The function for inputs whose `batched` leaves have `size` rows, `room` at a time."""

    def mapped(inputs: _In) -> _Out:
        (leaves, structure), flags = jax.tree.flatten(inputs), jax.tree.leaves(batched)
        rows = {index: leaf for index, leaf in enumerate(leaves) if flags[index]}

        def one(row: dict[int, jax.Array]) -> _Out:
            filled = [row.get(index, leaf) for index, leaf in enumerate(leaves)]
            return function(jax.tree.unflatten(structure, filled))

        def some(indices: jax.Array) -> _Out:
            return jax.vmap(one)(jax.tree.map(lambda leaf: leaf[indices], whole))

        if 1 < size <= room:
            return jax.vmap(one)(rows)
        whole = gathered(rows, slice(1))
        results = jax.lax.map(one, whole) if min(size, room) == 1 else in_chunks(some, size, room)
        return with_row_sharding(results, row_sharding(rows))

    return mapped
