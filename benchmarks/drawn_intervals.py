"""The intervals of drawn fits beside an independent profile, and bands beside their closed form."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import sbgd_jax as sbgd
from benchmarks.timing import one_per_core, print_head, print_row
from benchmarks.unguessed_fits import POINTS, Drawn, draw

_LEVEL, _OFF = 0.95, 0.01
_NOISES = (0.01, 0.1, 0.3)  # With the last, many sides are open or far from the linear ones.
_WAY = 12  # The steps from the best fit to an end.
_ORIGINS = (0, 2000, 2.46e6, 1.7e9)  # Years, Julian dates and timestamps.


@partial(jax.jit, static_argnums=0)
def _jacobian(family: Callable[..., Any], p: np.ndarray, x: np.ndarray) -> jax.Array:
    return jax.jacfwd(lambda p: family(jnp, x, *p))(p)


def profile_at(fit: Drawn, best: np.ndarray, index: int, end: float) -> float:
    """By SciPy: the lower of one descent from the best fit, and of a chain that walks there."""

    def descent(others: np.ndarray, value: float) -> optimize.OptimizeResult:
        def residuals(p: np.ndarray) -> np.ndarray:
            found = fit.model(fit.x, *np.insert(p, index, value)) - fit.y
            return np.clip(np.nan_to_num(found, nan=1e100), -1e100, 1e100)

        def jacobian(p: np.ndarray) -> np.ndarray:
            slopes = np.delete(_jacobian(fit.family, np.insert(p, index, value), fit.x), index, 1)
            if np.isfinite(slopes).all():
                return slopes
            # A power of 0 has the derivative NaN.
            by_steps = optimize.approx_fprime(p, residuals, 1e-7 * np.fmax(abs(p), 1e-7))
            return np.where(np.isfinite(slopes), slopes, by_steps)

        options = {"x_scale": "jac", "gtol": None, "xtol": None, "ftol": 1e-12}
        return optimize.least_squares(residuals, others, jacobian, fit.bounds, **options)

    first = others = np.delete(best, index)
    for value in np.linspace(best[index], end, _WAY + 1)[1:]:
        others = (last := descent(others, value)).x
    return 2 * min(last.cost, descent(first, end).cost)


def measure(number: int) -> list[float]:
    """For each side, the profile's rise at its end over the threshold's; NaN if it is open."""
    fit = draw(number, _NOISES[number % len(_NOISES)])
    with warnings.catch_warnings(action="ignore"):
        try:
            found = sbgd.curve_fit(fit.model, fit.x, fit.y, bounds=fit.bounds)
        except RuntimeError:
            return []
        least, freedom = float(found.result.fun), int(found.result.dof)
        rise = stats.f.ppf(_LEVEL, 1, freedom) * least / freedom
        return [
            np.nan if end in fit.bounds else (profile_at(fit, found[0], index, end) - least) / rise
            for side in found.intervals(_LEVEL)
            for index, end in enumerate(side)
        ]


def band_error(origin: float, degree: int) -> float:
    """The largest relative error in the width of a polynomial's band; +inf if it has none."""
    steps = np.arange(float(POINTS))
    y = np.polyval(np.ones(degree + 1), steps / POINTS)
    y += np.random.default_rng(0).normal(0, 0.1, POINTS)
    basis = np.linalg.qr(np.vander(steps, degree + 1))[0]
    freedom, scatter = POINTS - degree - 1, np.sum((y - basis @ (basis.T @ y)) ** 2)
    half = stats.t.ppf((1 + _LEVEL) / 2, freedom) * np.sqrt(scatter / freedom * (basis**2).sum(1))

    def model(x: np.ndarray, *p: float) -> np.ndarray:
        return sum(factor * x**power for power, factor in enumerate(p))

    with warnings.catch_warnings(action="ignore"):
        fit = sbgd.curve_fit(model, origin + steps, y, np.ones(degree + 1))
    low, high = fit.band(origin + steps, _LEVEL)
    return float(np.max(abs((high - low) / (2 * half) - 1)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the number of the first fit")
    parser.add_argument("--count", type=int, default=300)
    options = parser.parse_args()
    numbers = range(options.first, options.first + options.count)
    fits = dict(zip(numbers, one_per_core(measure, [(n,) for n in numbers]), strict=True))
    ratios = np.concatenate(list(fits.values()))
    heads = "failed fits", "sides", "open", "under the threshold", "over it", "in the fits"
    print_head(f"Ends that are off by more than {_OFF:.0%}, in {len(fits)} fits", *heads)
    off = [n for n, own in fits.items() if (abs(np.array(own) - 1) > _OFF).any()]
    counts = np.isnan(ratios).sum(), (ratios < 1 - _OFF).sum(), (ratios > 1 + _OFF).sum()
    print_row(sum(not own for own in fits.values()), len(ratios), *counts, " ".join(map(str, off)))
    print_head("The error of a band's width", "x begins at", "line", "parabola")
    for origin in _ORIGINS:
        print_row(origin, band_error(origin, 1), band_error(origin, 2))


if __name__ == "__main__":
    main()
