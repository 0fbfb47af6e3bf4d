"""`local=True` beside SciPy's `curve_fit`, and under `vmap` beside optimistix."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import sbgd_jax as sbgd
from benchmarks import nist
from benchmarks.timing import alone, geometric_mean, machine, print_head, print_row, timed

_TIMES = np.linspace(0, 10, 100)
_GUESS, _BOUNDS = np.array([1.0, 1.0, 0.0]), ([0, 0, -10], [100, 10, 10])
_FITTERS: dict[str, Callable[..., Any]] = {
    "SciPy": scipy.optimize.curve_fit,
    "verify=False": partial(sbgd.curve_fit, local=True, verify=False),
    "tested": partial(sbgd.curve_fit, local=True),
}


def _calls_and_digits(fitter: Callable[..., Any], problem: nist.Regression) -> tuple[int, float]:
    """All calls of the model, and the digits of the worst parameter."""
    calls, zeros = [], 0 * problem.residuals(problem.start)

    def model(_: np.ndarray, *parameters: float) -> np.ndarray:
        calls.append(None)
        return problem.residuals(np.array(parameters))

    found = fitter(model, zeros, zeros, problem.start)[0]
    return len(calls), -np.log10(abs(found / problem.parameters - 1).max())


def calls(folder: Path) -> None:
    print_head("Calls of a NumPy model, and right digits", "problem", *_FITTERS)
    counts = []
    for name in nist.MODELS:
        problem = nist.read(folder, name, near=True)
        row = [_calls_and_digits(fitter, problem) for fitter in _FITTERS.values()]
        print_row(name, *(f"{count} ({digits:.1f})" for count, digits in row))
        counts.append([count / row[0][0] for count, _ in row])
    print_row("Over SciPy's, geometric mean", *map(geometric_mean, np.transpose(counts)))


def _decay(xp: Any, t: Any, height: Any, rate: Any, floor: Any) -> Any:
    return height * xp.exp(-rate * t) + floor


def _curves(count: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, 0.2, -1], [5, 2, 1], (count, 3)).T[..., None]
    return _decay(np, _TIMES, *truth) + rng.normal(0, 0.05, (count, len(_TIMES)))


def waiting() -> None:
    print_head("Milliseconds for 100 points and 3 parameters", "", "first", "median", "greatest")
    for name in _FITTERS:
        first, *later = alone(_seconds_for_each, name)
        print_row(name, *(1e3 * value for value in (first, np.median(later), max(later))))


def _seconds_for_each(name: str) -> list[float]:
    fit = partial(_FITTERS[name], partial(_decay, np), _TIMES, p0=_GUESS)
    return [timed(partial(fit, y))[0] for y in _curves(50)]


def _ours(verify: bool, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    times, guess = _TIMES.astype(y.dtype), _GUESS.astype(y.dtype)
    options: Any = {"bounds": _BOUNDS, "local": True, "verify": verify}
    result = sbgd.curve_fit(partial(_decay, jnp), times, y, guess, **options).result
    return result.fun, result.success | (result.status == sbgd.Status.UNTESTED), result.stderr


def _optimistix(y: jax.Array) -> tuple[jax.Array, jax.Array]:
    import optimistix

    def residuals(p: jax.Array, y: jax.Array) -> jax.Array:
        return _decay(jnp, _TIMES.astype(y.dtype), *p) - y

    tolerance = float(jnp.finfo(y.dtype).eps) ** 0.5
    solver = optimistix.LevenbergMarquardt(tolerance, tolerance)
    found = optimistix.least_squares(residuals, solver, _GUESS.astype(y.dtype), y, throw=False)
    return jnp.sum(residuals(found.value, y) ** 2), found.result == optimistix.RESULTS.successful


_BATCHED = {
    "optimistix, no bounds": _optimistix,
    "verify=False": partial(_ours, False),
    "tested": partial(_ours, True),
}


def _batch(name: str, count: int, dtype: str) -> tuple[float, float, np.ndarray, float]:
    import optimistix  # noqa: F401  No import is timed.

    with jax.enable_x64(dtype == "float64"):
        run = partial(jax.jit(jax.vmap(_BATCHED[name])), _curves(count).astype(dtype))
        (first, _), (again, (squares, ended, *_)) = timed(run), timed(run)
        return first, again, np.asarray(squares), float(np.mean(ended))


def batches(count: int) -> None:
    for dtype in "float32", "float64":
        title = f"Seconds for {count:,} curves under vmap, in {dtype}"
        print_head(title, "", "first call", "again", "reports success", "at the best fit")
        rows = {name: alone(_batch, name, count, dtype) for name in _BATCHED}
        least = np.nanmin([row[2] for row in rows.values()], axis=0)
        for name, (first, again, squares, ended) in rows.items():
            print_row(name, first, again, f"{ended:.2%}", f"{np.mean(squares < 1.001 * least):.2%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nist", type=Path, help="a folder with NIST's .dat files")
    parser.add_argument("--curves", type=int, default=10_000, help="how many go under vmap")
    options = parser.parse_args()
    print(machine())
    if options.nist:
        calls(options.nist)
    waiting()
    if options.curves:
        batches(options.curves)


if __name__ == "__main__":
    main()
