"""Drawn fits of common models, with no first guess and with wide bounds or none."""

import argparse
import contextlib
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import sbgd_jax as sbgd
from benchmarks.timing import one_per_core, print_head, print_row

POINTS, _NOISE = 40, 0.03  # The noise is a share of the curve's range.
SOLVED = 1e-4  # A relative excess over the best fit.


def decay(xp: Any, x: Any, height: Any, rate: Any, floor: Any) -> Any:
    return height * xp.exp(-rate * x) + floor


def lifetime(xp: Any, x: Any, height: Any, time: Any) -> Any:
    return height * xp.exp(-x / time)


def growth(xp: Any, x: Any, height: Any, rate: Any, floor: Any) -> Any:
    return height * xp.exp(rate * x) + floor


def logistic(xp: Any, x: Any, top: Any, rate: Any, middle: Any) -> Any:
    return top / (1 + xp.exp(-rate * (x - middle)))


def saturation(xp: Any, x: Any, top: Any, half: Any) -> Any:
    return top * x / (half + x)


def charging(xp: Any, x: Any, top: Any, rate: Any) -> Any:
    return top * (1 - xp.exp(-rate * x))


def hill(xp: Any, x: Any, floor: Any, top: Any, half: Any, power: Any) -> Any:
    return floor + (top - floor) / (1 + (x / half) ** power)


def gaussian(xp: Any, x: Any, height: Any, centre: Any, width: Any) -> Any:
    return height * xp.exp(-(((x - centre) / width) ** 2) / 2)


def lorentzian(xp: Any, x: Any, height: Any, centre: Any, width: Any, floor: Any) -> Any:
    return height / (1 + ((x - centre) / width) ** 2) + floor


def power_law(xp: Any, x: Any, size: Any, power: Any, floor: Any) -> Any:
    return size * x**power + floor


FAMILIES = (
    *(decay, lifetime, growth, logistic, saturation),
    *(charging, hill, gaussian, lorentzian, power_law),
)


class Drawn(NamedTuple):
    family: Callable[..., Any]
    x: np.ndarray
    y: np.ndarray
    truth: np.ndarray
    bounds: tuple[float, float]

    @property
    def model(self) -> Callable[..., Any]:
        return partial(self.family, np)

    @property
    def guess(self) -> np.ndarray:
        """What SciPy takes in the place of a first guess."""
        return np.full(len(self.truth), np.mean(self.bounds) if self.bounds[1] < np.inf else 1.0)

    def loss(self, p: Any) -> float:
        return float(np.nan_to_num(np.sum((self.model(self.x, *p) - self.y) ** 2), nan=np.inf))

    def least(self) -> float:
        """The loss at the end of a descent from the true parameters."""
        end = optimize.least_squares(
            lambda p: self.model(self.x, *p) - self.y,
            self.truth,
            bounds=self.bounds,
            x_scale="jac",
            gtol=None,
        )
        return self.loss(end.x)


def draw(number: int, noise: float = _NOISE) -> Drawn:
    """The units of x and y span six decades. In half of the fits that allow it, x is far from 0."""
    rng, family = np.random.default_rng(number), FAMILIES[number % len(FAMILIES)]
    (span, size), between = 10 ** rng.uniform(-2, 4, 2), rng.uniform
    offset = span * rng.choice([0, 10 ** between(0, 2)])
    floor, rate, power = size * between(0.1, 1), between(2, 8) / span, between(0.7, 3)
    place, width = offset + span * between(0.3, 0.7), span * between(0.04, 0.15)
    even, doses = np.linspace(0, span, POINTS), np.r_[0, span * np.geomspace(1e-3, 1, POINTS - 1)]
    late, sign = even + min(offset, span), rng.choice([-1, 1])
    x, truth = {
        decay: (late, [size, rate, floor]),
        lifetime: (late, [size, 1 / rate]),
        growth: (late, [size, rate / 2, floor]),
        logistic: (offset + even, [size, 4 * rate, place]),
        saturation: (even, [size, 1 / rate]),
        charging: (even, [size, rate]),
        hill: (doses, [floor, floor + size, span * 10 ** between(-2, -1), power]),
        gaussian: (offset + even, [size, place, width]),
        lorentzian: (offset + even, [size, place, width, floor]),
        power_law: (even + span / 10, [size / span ** (sign * power), sign * power, floor]),
    }[family]
    y = family(np, x, *truth)
    y = y + rng.normal(0, noise * np.ptp(y), POINTS)
    largest = np.max(np.abs(truth))
    upper = 2 * largest * max(5e8 / largest, 1) ** between(0, 1)
    lower = 0.0 if min(truth) > 0 else -np.inf
    kinds = (-np.inf, np.inf), (lower, np.inf), (max(lower, -upper), upper), (-upper, upper)
    return Drawn(family, x, y, np.array(truth), kinds[rng.integers(len(kinds))])


def _ours(xp: Any, fit: Drawn) -> np.ndarray:
    return sbgd.curve_fit(partial(fit.family, xp), fit.x, fit.y, bounds=fit.bounds)[0]


SOLVERS = {
    "SciPy": lambda fit: optimize.curve_fit(fit.model, fit.x, fit.y, bounds=fit.bounds)[0],
    "ours": partial(_ours, np),
    "ours, JAX": partial(_ours, jnp),
}


def measure(number: int, names: list[str]) -> np.ndarray:
    """[solvers, 3]: its loss, which is +inf for a failure; the least that is known; its seconds."""
    losses, seconds = [], []
    with warnings.catch_warnings(action="ignore"):
        fit = draw(number)
        for name in names:
            began, loss = time.perf_counter(), np.inf
            with contextlib.suppress(RuntimeError, ValueError):  # It has failed, and says so.
                loss = fit.loss(SOLVERS[name](fit))
            losses.append(loss), seconds.append(time.perf_counter() - began)
        return np.column_stack([losses, [min(fit.least(), *losses)] * len(names), seconds])


def share_with_interval(hits: np.ndarray) -> str:
    low, high = stats.binomtest(int(hits.sum()), len(hits)).proportion_ci(method="wilson")
    return f"{hits.mean():.1%} ({low:.1%} to {high:.1%})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=["ours"])
    parser.add_argument("--first", type=int, default=0, help="the number of the first fit")
    parser.add_argument("--count", type=int, default=500)
    options = parser.parse_args()
    numbers = np.arange(options.first, options.first + options.count)
    names = list(dict.fromkeys(["SciPy", *options.solvers]))
    table = np.array(list(one_per_core(measure, [(n, names) for n in numbers])))
    heads = "best fit", "failures", "other successes", "of those, above SciPy's", "median s"
    print_head(f"{len(numbers)} fits without a guess", "solver", *heads, "mean s", "missed")
    for name, (loss, least, seconds) in zip(names, table.transpose(1, 2, 0), strict=True):
        solved, failed = loss <= (1 + SOLVED) * least, loss == np.inf
        worse = ~failed & (loss / (1 + SOLVED) > table[:, 0, 0])
        counts = failed.sum(), (~solved & ~failed).sum(), worse.sum()
        times = float(np.median(seconds)), float(seconds.mean())
        missed = " ".join(map(str, numbers[~solved][:30]))
        print_row(name, share_with_interval(solved), *counts, *times, missed)


if __name__ == "__main__":
    main()
