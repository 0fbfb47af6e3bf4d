"""Checks of plain values, for every layer. Traced values pass, and end in a status."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_concrete(tree: Any) -> bool:
    """Whether the values can be read now, at trace time."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_constant(leaf: Any) -> Any:
    """In NumPy if its value is known, and else without a derivative."""
    return np.asarray(leaf) if is_concrete(leaf) else jax.lax.stop_gradient(leaf)


def numpy_unless_jax(*trees: Any) -> Any:
    """NumPy if the trees hold nothing of JAX's, since each eager JAX operation is compiled."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def require(holds: Callable[..., Any], message: str, *trees: Any) -> None:
    """Raise unless a condition holds all over some like trees, if their values are known."""
    if not is_concrete(trees):
        return
    for leaves in zip(*map(jax.tree.leaves, trees), strict=True):
        values = np.broadcast_arrays(*(np.asarray(leaf, float) for leaf in leaves))
        broken = ~holds(*values)
        if broken.any():
            raise ValueError(message.format(*(value[broken][0] for value in values)))


def size(value: Any, name: str, least: int = 1) -> int:
    """A count that fixes a shape."""
    if not is_concrete(value):
        raise TypeError(f"{name} fixes a shape, so it must be a Python int and cannot be traced.")
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}.") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {name}={number}.")
    return number
