"""`maximum_likelihood` and `intervals` beside iminuit's HESSE and MINOS, and their coverage."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from iminuit import Minuit

import sbgd_jax as sbgd
from benchmarks.timing import machine, one_per_core, print_head, print_row

_BINS = np.linspace(0.1, 9.9, 50)
_Z = 1.959964  # The half-width of a normal distribution's middle 95%.


class Model(NamedTuple):
    nll: Callable[[Any, Any, Any], Any]  # Of NumPy or `jax.numpy`, the parameters and the data.
    draw: Callable[[np.random.Generator, np.ndarray], np.ndarray]
    truth: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]

    @property
    def guess(self) -> np.ndarray:
        return 1.1 * self.truth


def _normal(xp: Any, x: Any, mean: Any, width: Any) -> Any:
    return xp.exp(-0.5 * ((x - mean) / width) ** 2) / (width * (2 * np.pi) ** 0.5)


def _expected(xp: Any, p: Any) -> Any:
    return 0.2 * p[0] * _normal(xp, _BINS, p[1], p[2]) + p[3] * xp.exp(-p[4] * _BINS)


def _counts(xp: Any, p: Any, counts: Any) -> Any:
    return xp.sum(_expected(xp, p) - counts * xp.log(_expected(xp, p)))


def _weibull(xp: Any, p: Any, times: Any) -> Any:
    logs = p[0] * xp.log(times / p[1])
    return xp.sum(xp.exp(logs) - logs - xp.log(p[0] / times))


def _mixture(xp: Any, p: Any, x: Any) -> Any:
    return -xp.sum(xp.log(p[0] * _normal(xp, x, *p[1:3]) + (1 - p[0]) * _normal(xp, x, *p[3:])))


def _draw_mixture(rng: np.random.Generator, p: np.ndarray) -> np.ndarray:
    return np.where(rng.random(600) < p[0], rng.normal(*p[1:3], 600), rng.normal(*p[3:], 600))


MODELS = {
    "Poisson": Model(
        _counts,
        lambda rng, p: rng.poisson(_expected(np, p)).astype(float),
        np.array([200, 5, 0.4, 30, 0.2]),
        (np.array([0, 3, 0.1, 0.1, -1]), np.array([2000, 7, 2, 300, 1])),
    ),
    "unbinned": Model(
        _weibull,
        lambda rng, p: p[1] * rng.weibull(p[0], 100),
        np.array([1.7, 40]),
        (np.array([0.1, 1]), np.array([10, 1000])),
    ),
    "mixture": Model(
        _mixture,
        _draw_mixture,
        np.array([0.35, -1, 0.6, 2, 1]),
        (np.array([0, -5, 0.1, -5, 0.1]), np.array([1, 5, 5, 5, 5])),
    ),
}


def by_minuit(model: Model, data: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The parameters, HESSE's errors, and the ends [2, d] of MINOS's intervals at 95%."""
    minuit = Minuit(lambda p: model.nll(np, p, data), model.guess)
    minuit.errordef, minuit.strategy, minuit.tol = Minuit.LIKELIHOOD, 2, 1e-4
    minuit.limits = np.transpose(model.bounds)
    minuit.migrad().hesse().minos(cl=0.95)
    sides = np.transpose([(side.lower, side.upper) for side in minuit.merrors.values()])
    return np.array(minuit.values), np.array(minuit.errors), np.array(minuit.values) + sides


def by_us(model: Model, nll: Any, data: Any, **options: Any) -> tuple[Any, Any]:
    guess, bounds = model.guess.astype(data.dtype), model.bounds
    result = sbgd.maximum_likelihood(nll, guess, args=(data,), bounds=bounds, **options)
    return result, jnp.stack(sbgd.intervals(nll, result, 0.95, args=(data,)))


def _agreement(name: str, kind: str, dtype: str) -> tuple[float, float, float]:
    model = MODELS[name]
    data = model.draw(np.random.default_rng(0), model.truth)
    x, errors, ends = by_minuit(model, data)
    nll = partial(model.nll, jnp) if kind == "JAX" else sbgd.from_numpy(partial(model.nll, np))
    with jax.enable_x64(dtype == "float64"):
        result, ours = jax.device_get(by_us(model, nll, data.astype(dtype)))
    misses = (result.x - x) / errors, result.stderr / errors - 1, (ours - ends) / (ends - x)
    return tuple(float(abs(miss).max()) for miss in misses)


def _coverage(name: str, count: int) -> tuple[float, np.ndarray, np.ndarray]:
    model, rng = MODELS[name], np.random.default_rng(1)
    data = np.array([model.draw(rng, model.truth) for _ in range(count)])
    fit = partial(by_us, model, partial(model.nll, jnp), local=True)
    result, ends = jax.device_get(jax.jit(jax.vmap(fit))(data))
    by_errors = abs(result.x - model.truth) <= _Z * result.stderr
    by_profile = (ends[:, 0] <= model.truth) & (model.truth <= ends[:, 1])
    return result.success.mean(), by_errors.mean(0), by_profile.mean(0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=1000, help="simulated fits of each model")
    count = parser.parse_args().fits
    print(machine())
    columns = "x, in errors", "error", "side of an interval"
    print_head("The greatest relative difference from iminuit", "fit", "code", "dtype", *columns)
    jobs = [(n, k, d) for n in MODELS for k in ("JAX", "NumPy") for d in ("float64", "float32")]
    for job, misses in zip(jobs, one_per_core(_agreement, jobs), strict=True):
        print_row(*job, *misses)
    title = f"How often 95% holds each parameter's truth, in {count:,} fits"
    print_head(title, "fit", "success", "1.96 errors", "intervals")
    rows = one_per_core(_coverage, [(name, count) for name in MODELS])
    for name, (success, *shares) in zip(MODELS, rows, strict=True):
        print_row(name, f"{success:.1%}", *(" ".join(f"{s:.1%}" for s in part) for part in shares))


if __name__ == "__main__":
    main()
