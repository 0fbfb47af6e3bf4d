"""The Jacobian of a function with many outputs, in memory of about its own size."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from sbgd_jax._inputs.computation import split
from sbgd_jax._runtime import loops

_ROWS_AT_ONCE = 128
_Vector = Callable[[jax.Array], tuple[jax.Array, Any]]  # It also gives something else.


def _forward(function: _Vector, x: jax.Array) -> Any:
    def twice(x: jax.Array) -> Any:
        output = function(x)
        return output[0], output

    return jax.jacfwd(twice, has_aux=True)(x)


def _transposed(function: _Vector, x: jax.Array) -> Any:
    """Forward mode for a function that allows only reverse mode, by reversing that again."""
    values, back, rest = jax.vjp(function, x, has_aux=True)
    forth = jax.vjp(lambda weights: back(weights)[0], values * 0)[1]
    units = loops.varied(jnp.eye(len(x), dtype=x.dtype), loops.axes_of(x))
    return jax.vmap(forth, out_axes=1)(units)[0], (values, rest)


def _by_rows(function: _Vector, x: jax.Array) -> Any:
    values, back, rest = jax.vjp(function, x, has_aux=True)
    places = jnp.arange(len(values))

    def row(place: jax.Array) -> jax.Array:
        return back(loops.varied((places == place).astype(values.dtype), loops.axes_of(x)))[0]

    few = len(values) <= _ROWS_AT_ONCE
    rows = jax.vmap(row)(places) if few else jax.lax.map(row, places, batch_size=_ROWS_AT_ONCE)
    return rows, (values, rest)


def with_jacobian(
    function: Callable[..., Any], arrays: Any, point: Any, size: int, name: str
) -> Any:
    """From `function(arrays, x)`, a function of x that gives (Jacobian [size, d], its outputs)."""
    ways = [_by_rows, _forward] if size < point.shape[0] else [_forward, _transposed, _by_rows]
    errors = []
    for way in ways:
        try:
            return split(
                lambda data, x, way=way: way(lambda x: function(data, x), x), arrays, point
            )
        except (ValueError, TypeError, NotImplementedError, RuntimeError) as error:
            errors.append(error)
    raise TypeError(
        f"{name} has no derivative in forward or reverse mode; give it one with jax.custom_jvp or "
        f"jax.custom_vjp. JAX says: {errors[0]}"
    ) from errors[0]
