"""Checks of the arguments that the entry points share. Traced values pass, and end in a status."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from sbgd_jax._arguments.checks import require, size
from sbgd_jax._arguments.points import Layout, as_floats
from sbgd_jax._local.loss import LOSSES, Loss
from sbgd_jax._runtime.arrays import is_concrete
from sbgd_jax._swarm.iteration import Limits
from sbgd_jax._swarm.method import Method


def limits(max_steps: Any, max_evals: Any, patience: Any, target: Any) -> Limits:
    """The stopping controls."""

    def count(value: Any, name: str, least: int) -> Any:
        if not is_concrete(value):
            return value
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        return min(size(value, name, least), np.iinfo(np.int32).max)

    if target is not None:
        if np.ndim(target) != 0 or isinstance(target, str):
            raise TypeError(f"target must be one number, got {target!r}.")
        require(lambda value: ~np.isnan(value), "target must be a number, got {}.", target)
    return Limits(
        count(max_steps, "max_steps", 0),
        None if max_evals is None else count(max_evals, "max_evals", 1),
        None if patience is None else count(patience, "patience", 1),
        target if target is None or not is_concrete(target) else float(target),
    )


def method(value: Any) -> Method:
    """One method, with one value for each setting."""
    if not isinstance(value, Method):
        raise TypeError(
            f"method must be SBGD(), BacktrackingGD() or Multistart(optimizer), got {value!r}."
        )
    for name in value.numbers():
        if np.ndim(getattr(value, name)) != 0:
            raise ValueError(
                f"{name} must be one number, got shape {np.shape(getattr(value, name))}. "
                "For many values use sbgd.sweep or jax.vmap."
            )
    return value


def callback(value: Any) -> Any:
    """A function of one `Progress`, or None."""
    if value is not None and not callable(value):
        raise TypeError(f"callback must be a function of one Progress, got {value!r}.")
    return value


def loss(kind: Any, f_scale: Any) -> Loss | None:
    """SciPy's `loss` and `f_scale`. The plain sum of squares is None."""
    if not callable(kind) and kind not in (names := ("linear", *LOSSES)):
        raise ValueError(f"loss must be one of {names} or a function, got {kind!r}.")
    f_scale = as_floats(f_scale, "f_scale")
    if getattr(f_scale, "ndim", None) != 0:
        raise ValueError("f_scale must be one number. Divide each residual by its own scale.")
    require(lambda v: (v > 0) & (v < np.inf), "f_scale must be positive, got {}.", f_scale)
    if kind == "linear":
        return None
    scale = np.asarray(f_scale) if is_concrete(f_scale) else f_scale
    return Loss(scale, kind if callable(kind) else LOSSES[kind])


def host_options(eager: bool, max_seconds: Any, callback: Any, progress: Any) -> float | None:
    """The seconds allowed. Options that need the host are refused in traced code."""
    if not isinstance(progress, bool | np.bool_ | None):
        raise TypeError(f"progress must be True, False or None, got {progress!r}.")
    given = {"max_seconds": max_seconds, "callback": callback, "progress": progress or None}
    for name, value in given.items():
        if value is not None and not eager:
            raise ValueError(
                f"{name} needs the host, so it cannot be used under jit, vmap or grad. Leave it "
                "out, and limit the search with max_evals or target."
            )
    if max_seconds is None:
        return None
    if np.ndim(max_seconds) or np.asarray(max_seconds).dtype.kind not in "fiu":
        raise TypeError(f"max_seconds must be one number, got {max_seconds!r}.")
    require(lambda seconds: seconds > 0, "max_seconds must be positive, got {}.", max_seconds)
    return float(max_seconds)


def key(value: Any) -> jax.Array:
    """A typed threefry key, from a seed or any key. Only threefry is the same under vmap."""
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic)
    if type(value) is int or (
        is_array and not value.ndim and jnp.issubdtype(value.dtype, np.integer)
    ):
        value = jax.random.key(value)
    dtype = getattr(value, "dtype", None)
    if dtype == np.uint32 and value.shape in ((2,), (4,)):
        impl = jax.config.jax_default_prng_impl  # type: ignore[attr-defined]
        impl = "threefry2x32" if len(value) == 2 else impl.replace("threefry2x32", "rbg")
        value = jax.random.wrap_key_data(jnp.asarray(value), impl=impl)
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or value.ndim:
        raise TypeError(f"key must be an int, or one key such as jax.random.key(0); got {value!r}.")
    if jax.random.key_impl(value) == "threefry2x32":
        return value
    # Side by side, other keys would all draw from the first.
    bits = sequential_vmap(lambda key: jax.random.bits(key, (2,), jnp.uint32))(value)
    return jax.random.wrap_key_data(bits, impl="threefry2x32")


def spread(value: Any, layout: Layout) -> Any:
    """The half-width of the region of starts, as a whole point."""
    if value is None:
        return None
    with jax.ensure_compile_time_eval():
        value = layout.spread_out(value, "spread")
    require(lambda v: (v >= 0) & (v < np.inf), "spread must be finite and >= 0, got {}.", value)
    return value
