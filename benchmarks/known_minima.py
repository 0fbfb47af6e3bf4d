"""Statuses and derivatives on random problems whose minimizer is known."""

import argparse
import collections
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import sbgd_jax as sbgd
from benchmarks.timing import machine, print_head, print_row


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


def gap(x: np.ndarray, known: Known) -> tuple[float, float]:
    """The height of x, and how much of it rounding can hide."""
    eps, exact = np.finfo(known.x0.dtype).eps, Known(*map(np.float64, known))
    y = abs(exact.rotation) @ (eps * (abs(exact.minimizer) + abs(x - exact.minimizer)) / exact.unit)
    rounding = np.sum(exact.squares * y**2 + exact.kinks * y) + eps * abs(exact.offset)
    return height(np.float64(x), exact), 30 * rounding


def derivatives(known: Known) -> np.ndarray:
    """[d, 2]: of the minimizer in its units, by a shift of the whole problem and by the tilt."""
    rotation, ones = np.float64(known.rotation), np.ones(len(known.x0))
    held = np.concatenate([rotation[known.kinks > 0], np.diag(ones)[known.push != 0]])
    free = scipy.linalg.null_space(held) if len(held) else np.diag(ones)
    inverse_root = np.linalg.pinv(np.sqrt(2 * np.float64(known.squares))[:, None] * rotation @ free)
    return np.stack([ones, -free @ inverse_root @ inverse_root.T @ free.T @ ones], axis=1)


SOLVERS: dict[str, Callable[..., sbgd.Result]] = {
    "minimize": sbgd.minimize,
    "global_minimize": sbgd.global_minimize,
    "SBGD()": partial(sbgd.minimize, method=sbgd.SBGD()),
}


def _solve(solver: str, known: Known, key: jax.Array) -> Any:
    def solution(changes: jax.Array) -> Any:
        moved = known._replace(minimizer=known.minimizer + changes[0] * known.unit)
        # The paper's method is judged beside its starts, so those are in the problem's units.
        spread = known.unit if solver == "SBGD()" else known.spread
        options = {
            "key": key,
            "bounds": moved.bounds,
            "spread": spread,
            "args": (moved, changes[1]),
        }
        result = SOLVERS[solver](loss, known.x0, **options)
        return result.x / known.unit, (result.x, result.success, result.status)

    return jax.jacfwd(solution, has_aux=True)(jnp.zeros(2, known.x0.dtype))


def count(solver: str, dim: int, dtype: str, seeds: range) -> collections.Counter[str]:
    """How often each outcome comes about."""
    problems = [draw(seed, dim, dtype) for seed in seeds]
    solve, counts = jax.jit(partial(_solve, solver)), collections.Counter[str]()
    for seed, known in zip(seeds, problems, strict=True):
        slopes, (x, success, status) = jax.device_get(solve(known, jax.random.key(seed)))
        above, rounding = gap(x, known)
        off = np.max(np.abs(x - known.minimizer) / known.unit)
        if solver == "SBGD()":  # It is held to its own stop rule, and may fail away from a minimum.
            wrong = off > 0.05 and above > rounding
            right = (
                off < 1e-3
                and above < 1e-6 * height(known.x0, known)
                and status != sbgd.Status.MAX_STEPS
            )
        else:
            wrong, right = off > 2e-3 and above > rounding, True
        true, finite = derivatives(known), np.isfinite(slopes)
        # Within 1%, or within the rounding of x for a change of 1.
        tolerance = (
            1e-2 * np.max(np.abs(true), axis=0)
            + np.finfo(dtype).eps * np.max(np.abs(x / known.unit))
            + 1e-4 / np.max(known.squares)
        )
        outcomes = {
            "problems": True,
            "successes": success,
            "false successes": success and wrong,
            "false failures": right and not success,
            "finite derivatives": finite.all(),
            "wrong derivatives": np.any(finite & (np.abs(slopes - true) > tolerance)),
        }
        counts.update({name: int(holds) for name, holds in outcomes.items()})
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--problems", type=int, default=500, help="for each dimension and precision"
    )
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 7])
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for solver in options.solvers:
        counts = collections.Counter[str]()
        for dim in options.dims:
            for dtype in ("float64", "float32"):
                counts.update(count(solver, dim, dtype, range(options.problems)))
        if solver == options.solvers[0]:
            print_head(machine(), "solver", *counts)
        print_row(solver, *counts.values())


if __name__ == "__main__":
    main()
