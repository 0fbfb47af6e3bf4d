"""An objective and its gradient in plain Python, called from compiled code."""

import itertools
import threading
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# Programs know an objective by its number alone, so that one program serves them all.
_OBJECTIVES: weakref.WeakValueDictionary[int, "HostObjective"] = weakref.WeakValueDictionary()
_NUMBERS = itertools.count()


class HostObjective:
    """`on_host(x, self.number)` is the JAX face of `fun` and `jac`, for float64 vectors."""

    def __init__(self, fun: Callable[..., Any], jac: Callable[..., Any], args: Any) -> None:
        self._functions = {"fun": fun, "jac": jac}
        self._args = args if isinstance(args, tuple) else (args,)
        self._error: BaseException | None = None
        self._lock = threading.Lock()  # XLA may run callbacks side by side; SciPy caches state.
        self.number = np.int32(next(_NUMBERS))
        _OBJECTIVES[int(self.number)] = self

    def evaluate(self, name: str, points: np.ndarray) -> np.ndarray:
        """`fun` or `jac` at points [..., d]. After an error all is NaN, which ends the run."""
        shape = points.shape[-1:] if name == "jac" else ()
        values = np.full((*points.shape[:-1], *shape), np.nan)
        with self._lock, jax.enable_x64(True):
            try:
                for index in np.ndindex(points.shape[:-1]) if self._error is None else ():
                    value = np.asarray(
                        self._functions[name](points[index].copy(), *self._args), float
                    )
                    if value.size != np.prod(shape):
                        raise ValueError(f"{name} must return shape {shape}, got {value.shape}.")
                    values[index] = value.reshape(shape)
            except BaseException as error:
                self._error = error
        return values

    def raise_error(self) -> None:
        """Raise what `fun` or `jac` raised, if anything."""
        if self._error is not None:
            raise self._error


def _evaluate(name: str, bits: jax.Array, number: jax.Array) -> np.ndarray:
    objective = _OBJECTIVES[np.asarray(number).item(0)]
    return objective.evaluate(name, np.array(bits).view(float)[..., 0])[..., None].view(np.uint32)


_FUN, _JAC = partial(_evaluate, "fun"), partial(_evaluate, "jac")


def _call_back(function: Any, shape: tuple[int, ...], x: jax.Array, number: jax.Array) -> jax.Array:
    # As raw bits, since a callback's thread does not see that float64 is enabled.
    bits = jax.lax.bitcast_convert_type(x, jnp.uint32)
    result = jax.ShapeDtypeStruct((*shape, 2), jnp.uint32)
    bits = jax.pure_callback(function, result, bits, number, vmap_method="expand_dims")
    return jax.lax.bitcast_convert_type(bits, jnp.float64)


@jax.custom_jvp
def on_host(x: jax.Array, number: jax.Array) -> jax.Array:
    """The value of the `HostObjective` with this number."""
    return _call_back(_FUN, (), x, number)


@on_host.defjvp
def _on_host_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return on_host(*primals), jnp.sum(_call_back(_JAC, primals[0].shape, *primals) * tangents[0])
