"""Checks of plain values."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sbgd_jax._runtime.arrays import is_concrete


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
