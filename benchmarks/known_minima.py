"""Random problems whose minimizer and its derivatives are known, to judge statuses by."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import sbgd_jax as sbgd

NEAR = 2e-3  # In units. A point that is farther off than this is no answer.


class Known(NamedTuple):
    """A sum over rotated axes of a square, a quartic and maybe a kink, in units of its own."""

    minimizer: np.ndarray
    unit: np.ndarray
    rotation: np.ndarray
    squares: np.ndarray
    quartic: np.ndarray
    kinks: np.ndarray
    push: np.ndarray  # The slope against each active bound.
    scale: np.ndarray
    offset: np.ndarray
    x0: np.ndarray
    spread: np.ndarray  # The unit, or 1 as a user leaves it.

    @property
    def bounds(self) -> tuple[Any, Any]:
        return tuple(
            jnp.where(side * self.push > 0, self.minimizer, -side * jnp.inf) for side in (1, -1)
        )


def draw(seed: int, dim: int, dtype: str) -> Known:
    rng = np.random.default_rng([seed, dim])

    def sometimes(chance: float, value: Any) -> Any:
        return value * (rng.random() < chance)

    exponents = rng.uniform(-12, 12, dim if rng.random() < 0.5 else 1) * np.ones(dim)
    unit = 10.0 ** sometimes(0.75, exponents)
    minimizer = (
        unit * sometimes(0.85, rng.normal(size=dim)) * 10.0 ** sometimes(0.3, rng.uniform(0, 3))
    )
    rotation = np.linalg.qr(rng.normal(size=(dim, dim)))[0] if rng.random() < 0.8 else np.eye(dim)
    places = (
        np.linspace(0, 1, dim)
        if rng.random() < 0.5
        else np.arange(dim) < rng.integers(1, max(dim, 2))
    )
    squares = 10.0 ** (rng.uniform(0, 10) * rng.permutation(places))
    kinks = sometimes(0.3, (rng.random(dim) < 0.5) * 10 ** rng.uniform(-1, 3, dim))
    push = sometimes(0.3, rng.choice([-1, 0, 1], dim) * 10 ** rng.uniform(-1, 2, dim))
    start = np.where(push, np.sign(push) * rng.random(dim), rng.uniform(-1, 1, dim))
    quartic, scale = sometimes(0.4, rng.random()), 10.0 ** sometimes(0.6, rng.uniform(-12, 12))
    offset = sometimes(0.4, rng.normal() * 10 ** rng.uniform(0, 3))
    shape = minimizer, unit, rotation, squares, quartic, kinks, push, scale, offset
    parts = *shape, minimizer + unit * start, unit ** (seed % 2)
    return Known(*(np.asarray(part, dtype) for part in parts))


def height(x: Any, known: Known) -> Any:
    """Above the minimum, before the scale and the offset."""
    z = (x - known.minimizer) / known.unit
    y = (known.rotation * z[None]).sum(1)
    bowl = known.squares * y**2 * (1 + known.quartic * y**2)
    return (bowl + known.kinks * abs(y) + known.push * z).sum()


def loss(x: jax.Array, known: Known, tilt: Any = 0.0) -> jax.Array:
    slope = tilt * ((x - known.minimizer) / known.unit).sum()
    return known.scale * (height(x, known) + slope + known.offset)


def distance(x: np.ndarray, known: Known) -> float:
    """From the minimizer, in units. It is 0 where rounding can hide the height of x."""
    eps, exact = np.finfo(known.x0.dtype).eps, Known(*map(np.float64, known))
    way = abs(x - exact.minimizer)
    y = abs(exact.rotation) @ (eps * (abs(exact.minimizer) + way) / exact.unit)
    rounding = np.sum(exact.squares * y**2 + exact.kinks * y) + eps * abs(exact.offset)
    return 0.0 if height(np.float64(x), exact) <= 30 * rounding else np.max(way / exact.unit)


def derivatives(known: Known) -> np.ndarray:
    """[d, 2]: of the minimizer in its units, by a shift of the whole problem and by the tilt."""
    rotation, ones = np.float64(known.rotation), np.ones(len(known.x0))
    held = np.concatenate([rotation[known.kinks > 0], np.diag(ones)[known.push != 0]])
    free = scipy.linalg.null_space(held) if len(held) else np.diag(ones)
    inverse_root = np.linalg.pinv(np.sqrt(2 * np.float64(known.squares))[:, None] * rotation @ free)
    return np.stack([ones, -free @ inverse_root @ inverse_root.T @ free.T @ ones], axis=1)


def has_wrong_derivative(slopes: np.ndarray, x: np.ndarray, known: Known) -> bool:
    """Whether a finite one is off by over 1%, and by more than x's rounding for a change of 1."""
    true = derivatives(known)
    tolerance = (
        1e-2 * np.max(np.abs(true), axis=0)
        + np.finfo(x.dtype).eps * np.max(np.abs(x / known.unit))
        + 1e-4 / np.max(known.squares)
    )
    return bool(np.any(np.isfinite(slopes) & (np.abs(slopes - true) > tolerance)))


@partial(jax.jit, static_argnums=0)
def solve(optimizer: Callable[..., sbgd.Result], known: Known, key: jax.Array) -> Any:
    """The optimizer's `derivatives`, and its result's (x, success, status, nfev)."""

    def solution(changes: jax.Array) -> Any:
        moved = known._replace(minimizer=known.minimizer + changes[0] * known.unit)
        options = {"bounds": moved.bounds, "spread": known.spread, "args": (moved, changes[1])}
        result = optimizer(loss, known.x0, key=key, **options)
        return result.x / known.unit, (result.x, result.success, result.status, result.nfev)

    return jax.jacfwd(solution, has_aux=True)(jnp.zeros(2, known.x0.dtype))
