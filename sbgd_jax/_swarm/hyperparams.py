"""The settings that `optax.inject_hyperparams` keeps in an optimizer's state, for `sweep`."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree

from sbgd_jax._runtime.arrays import Array, numpy_rules


def _is_injected(node: object) -> bool:
    return isinstance(node, optax.InjectStatefulHyperparamsState)


def _changed(change: Callable[..., dict[str, Array]], *states: ArrayTree) -> ArrayTree:
    """The first of some like states, with the settings that `change` makes of theirs."""

    def of_node(node: Any, *others: Any) -> Any:
        if not _is_injected(node):
            return node
        settings = change(*(one.hyperparams for one in (node, *others)))
        inner = _changed(change, *(one.inner_state for one in (node, *others)))
        return node._replace(hyperparams=settings, inner_state=inner)

    return jax.tree.map(of_node, *states, is_leaf=_is_injected)


def hyperparams_of(optimizer: optax.GradientTransformation) -> list[str]:
    """The names of those that are floats. A schedule would overwrite its own at each step."""
    with numpy_rules():
        state = jax.eval_shape(optimizer.init, jnp.zeros(1))
    return [
        name
        for node in filter(_is_injected, jax.tree.leaves(state, is_leaf=_is_injected))
        for name, value in node.hyperparams.items()
        if value.dtype.kind == "f" and name not in node.hyperparams_states
    ]


def with_hyperparams(state: ArrayTree, values: Mapping[str, Array]) -> ArrayTree:
    """The state with these values for the settings of their names."""

    def change(old: dict[str, Array]) -> dict[str, Array]:
        return old | {name: jnp.full_like(old[name], values[name]) for name in old.keys() & values}

    return _changed(change, state)


def with_hyperparams_of(old: ArrayTree, fresh: ArrayTree) -> ArrayTree:
    """A fresh state that keeps the settings of the old one."""
    return _changed(lambda _, kept: kept, fresh, old)
