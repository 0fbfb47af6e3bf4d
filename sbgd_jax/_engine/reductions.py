"""Sums, minima and the like in the forms that one kernel can hold, and runs fast."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive

from sbgd_jax._engine.rewriting import stand_in

# XLA turns a longer reduction into slow windows, and hands a larger one to a library.
_LONGEST, _LARGEST = 32, 4095


def _paired(name: str, x: jax.Array, *, axes: tuple[int, ...], **_: Any) -> jax.Array:
    """XLA leaves a reduction with two results alone. The second says whether there was a NaN."""
    is_float = jnp.issubdtype(x.dtype, jnp.floating)
    low, high = (-jnp.inf, jnp.inf) if is_float else (0, 1)
    if jnp.issubdtype(x.dtype, jnp.integer):
        low, high = jnp.iinfo(x.dtype).min, jnp.iinfo(x.dtype).max
    # Unlike lax.min and lax.max, which look for NaN, these choices are one instruction.
    combine, neutral = {
        "reduce_min": (lambda old, new: lax.select(new < old, new, old), high),
        "reduce_max": (lambda old, new: lax.select(new > old, new, old), low),
        "reduce_sum": (lax.add, 0),
        "reduce_or": (lax.bitwise_or, 0),
        "reduce_and": (lax.bitwise_and, -1),
    }[name]

    def both(old: Any, new: Any) -> Any:
        return combine(old[0], new[0]), old[1] | new[1]

    first = np.array(neutral).astype(x.dtype), False
    if is_float and name != "reduce_sum":
        result, lost = lax.reduce((x, x != x), first, both, axes)
        return jnp.where(lost, jnp.nan, result)
    return lax.optimization_barrier(lax.reduce((x, jnp.zeros(x.shape, bool)), first, both, axes))[0]


def _unrolled(x: jax.Array, *, axes: tuple[int], **_: Any) -> jax.Array:
    """A sum as additions by pairs, which are vectorised along the axes that follow."""
    terms = [lax.index_in_dim(x, index, axes[0], False) for index in range(x.shape[axes[0]])]
    while len(terms) > 1:
        terms = [*terms[2:], terms[0] + terms[1]]
    return terms[0]


_UNROLLED = stand_in(lax.reduce_sum_p, _unrolled)
_PAIRED = {
    original: stand_in(original, partial(_paired, original.name))
    for original in (
        lax.reduce_min_p,
        lax.reduce_max_p,
        lax.reduce_sum_p,
        lax.reduce_or_p,
        lax.reduce_and_p,
    )
}


def choose(equation: Any) -> Primitive | None:
    """The stand-in for an equation, if it needs one."""
    if equation.primitive not in _PAIRED:
        return None
    kind, axes = equation.invars[0].aval, equation.params["axes"]
    longest, adds = (
        max((kind.shape[axis] for axis in axes), default=0),
        equation.primitive is lax.reduce_sum_p,
    )
    of_rows = len(axes) == 1 and math.prod(kind.shape[axes[0] + 1 :]) >= 4
    # JAX 0.10 would add up one column after another.
    if adds and of_rows and 1 < longest <= _LONGEST and jax.__version_info__ < (0, 12):
        return _UNROLLED
    picks = kind.dtype.kind == "f" and not adds
    large = longest > (8 if picks else _LONGEST) or math.prod(kind.shape) > _LARGEST
    return _PAIRED[equation.primitive] if large else None
