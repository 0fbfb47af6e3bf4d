"""Bounds, as (lower, upper) or None."""

from typing import Any

from sbgd_jax._descent.backend import Array


def clip(xp: Any, box: Any, x: Array) -> Array:
    """The nearest point of the box."""
    return x if box is None else xp.minimum(xp.maximum(x, box[0]), box[1])


def blocked(xp: Any, box: Any, x: Array, uphill: Array) -> Array:
    """The coordinates in which the box stops a move against `uphill`, or a NaN slope meets it."""
    if box is None:
        return xp.zeros(x.shape, bool)
    return ((x <= box[0]) & ~(uphill < 0)) | ((x >= box[1]) & ~(uphill > 0))
