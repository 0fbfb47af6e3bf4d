"""Checks of numbers, keys and limits. A traced value passes, and a bad one ends in a status."""

import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from sbgd_jax._runtime.arrays import Array, is_concrete

_MOST = np.iinfo(np.int32).max  # Compiled code counts in 32 bits.


def require(holds: Callable[..., Array], message: str, *trees: object) -> None:
    """Raise unless a condition holds all over some like trees, if their values are known."""
    if not is_concrete(trees):
        return
    for leaves in zip(*map(jax.tree.leaves, trees), strict=True):
        values = np.broadcast_arrays(*(np.asarray(leaf, float) for leaf in leaves))
        broken = ~holds(*values)
        if broken.any():
            raise ValueError(message.format(*(value[broken][0] for value in values)))


def size(value: Any, name: str, least: int = 1, most: float = _MOST) -> int:
    """A count that fixes a shape."""
    if not is_concrete(value):
        raise TypeError(f"{name} fixes a shape, so it must be a Python int and cannot be traced.")
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}.") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {name}={number}.")
    if number > most:
        raise ValueError(f"{name} must be at most {most:,}, got {name}={number:,}.")
    return number


class Goal(NamedTuple):
    """What a trial of `compare` has to reach, and how its cost is counted against `max_evals`.

    Each leaf has a leading axis of trials, or of 1 if they share it.
    """

    target: Array  # None if success goes by the minimizer.
    minimizer: Array  # [1 or m, d], or None.
    radius: Array
    gradient_cost: Array


class Limits(NamedTuple):
    """The ends that the caller sets. One that is None costs nothing."""

    max_steps: Array
    max_evals: Array = None
    patience: Array = None
    target: Array = None
    goal: Goal | None = None


def checked_count(value: Array, name: str, least: int) -> Array:
    """A count that may be traced."""
    if not is_concrete(value):
        return value
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return min(size(value, name, least, most=np.inf), _MOST)


def checked_limits(max_steps: Array, max_evals: Array, patience: Array, target: Array) -> Limits:
    """The limits as Python numbers, unless they are traced."""
    if target is not None:
        if np.ndim(target) != 0 or isinstance(target, str):
            raise TypeError(f"target must be one number, got {target!r}.")
        require(lambda value: ~np.isnan(value), "target must be a number, got {}.", target)
    return Limits(
        checked_count(max_steps, "max_steps", 0),
        None if max_evals is None else checked_count(max_evals, "max_evals", 1),
        None if patience is None else checked_count(patience, "patience", 1),
        target if target is None or not is_concrete(target) else float(target),
    )


def checked_callback(value: Any) -> Any:
    """A function of one `Progress`, or None."""
    if value is not None and not callable(value):
        raise TypeError(f"callback must be a function of one Progress, got {value!r}.")
    return value


def checked_host_options(
    eager: bool, max_seconds: Array, callback: object, progress: object
) -> float | None:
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


def checked_key(value: Any) -> jax.Array:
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


def checked_flag(value: object, name: str) -> bool:
    """A choice that shapes the program, and so cannot be traced."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, and cannot be traced; got {value!r}.")
    return bool(value)


def refuse_workers(keywords: Iterable[str]) -> None:
    """SciPy's optimizers take `workers` themselves, so its users try that here."""
    if "workers" in keywords:
        raise TypeError(
            "workers belongs to the function: pass sbgd.from_numpy(fun, workers=...) in its place. "
            "For a function in JAX, use devices."
        )
