"""Arrays whose types name an explicit sharding. JAX refuses to gather from their sharded axes."""

from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from sbgd_jax._checks import is_concrete


def _sharding(leaf: Any) -> Any:
    sharding = jax.typeof(leaf).sharding if isinstance(leaf, jax.Array) else None
    if sharding is None or not any(sharding.spec):
        return None
    return sharding.update(mesh=leaf.sharding.mesh) if is_concrete(leaf) else sharding


def is_sharded(tree: Any) -> bool:
    """Whether any leaf's type is."""
    return any(_sharding(leaf) is not None for leaf in jax.tree.leaves(tree))


def rows_of(tree: Any) -> NamedSharding | None:
    """The sharding of the leading axis, from the first leaf that has one."""
    for leaf in jax.tree.leaves(tree):
        if (sharding := _sharding(leaf)) is not None and sharding.spec[0]:
            return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))
    return None


def gathered(tree: Any, axes: slice = slice(None)) -> Any:
    """The tree, with some axes of each leaf whole on every device."""

    def gather(leaf: Any) -> Any:
        if (sharding := _sharding(leaf)) is None:
            return leaf
        names = list(sharding.spec)
        names[axes] = [None] * len(names[axes])
        return jax.sharding.reshard(leaf, NamedSharding(sharding.mesh, PartitionSpec(*names)))

    return jax.tree.map(gather, tree)


def in_rows(tree: Any, rows: NamedSharding | None) -> Any:
    """The tree, with its leading axis sharded so."""
    return tree if rows is None else jax.sharding.reshard(tree, rows)
