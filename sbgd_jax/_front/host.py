"""An objective and its gradient in plain Python, called from compiled code."""

import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class HostObjective:
    """`function` is the JAX face of `fun` and `jac`, for float64 vectors."""

    def __init__(self, fun: Callable[..., Any], jac: Callable[..., Any], args: Any) -> None:
        self._args = args if isinstance(args, tuple) else (args,)
        self._error: BaseException | None = None
        self._lock = threading.Lock()  # XLA may run callbacks side by side; SciPy caches state.

        @jax.custom_jvp
        def function(x: jax.Array) -> jax.Array:
            return self._call(fun, "fun", (), x)

        @function.defjvp
        def _(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
            (x,), (change,) = primals, tangents
            return function(x), jnp.sum(self._call(jac, "jac", x.shape, x) * change)

        self.function = function

    def _call(
        self, function: Callable[..., Any], name: str, shape: tuple[int, ...], x: jax.Array
    ) -> jax.Array:
        def on_host(bits: jax.Array) -> np.ndarray:
            points = np.array(bits).view(float)[..., 0]
            values = np.full((*points.shape[:-1], *shape), np.nan)
            with self._lock, jax.enable_x64(True):
                try:
                    for index in np.ndindex(points.shape[:-1]) if self._error is None else ():
                        value = np.asarray(function(points[index].copy(), *self._args), float)
                        if value.size != np.prod(shape):
                            raise ValueError(
                                f"{name} must return shape {shape}, got {value.shape}."
                            )
                        values[index] = value.reshape(shape)
                except (
                    BaseException
                ) as error:  # From here on all values are NaN, which ends the run.
                    self._error = error
            return values[..., None].view(np.uint32)

        # As raw bits, since a callback's thread does not see that float64 is enabled.
        bits = jax.pure_callback(
            on_host,
            jax.ShapeDtypeStruct((*shape, 2), jnp.uint32),
            jax.lax.bitcast_convert_type(x, jnp.uint32),
            vmap_method="expand_dims",
        )
        return jax.lax.bitcast_convert_type(bits, jnp.float64)

    def raise_error(self) -> None:
        """Raise what `fun` or `jac` raised, if anything."""
        if self._error is not None:
            raise self._error
