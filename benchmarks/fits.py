"""`least_squares` on NIST's certified problems, and beside `global_minimize` on everyday fits."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import sbgd_jax as sbgd
from benchmarks import everyday, nist
from benchmarks.timing import alone, machine, one_per_core, print_head, print_row, timed

_EVERYDAY = ("decays", "predators", "orbit")


def _digits(found: Any, certified: np.ndarray) -> float:
    """Of the worst entry. Sorting undoes a swap of equivalent terms."""
    return float(-np.log10(np.max(abs(np.sort(found) / np.sort(certified) - 1)) + 1e-16))


def certified(folder: Path, name: str, seeds: int) -> tuple[Any, ...]:
    problem, runs = nist.read(folder, name), []
    for seed in range(seeds):
        solve = partial(sbgd.least_squares, problem.residuals, problem.start)
        seconds, fit = timed(partial(solve, key=jax.random.key(seed)))
        digits = _digits(fit.x, problem.parameters), _digits(fit.stderr, problem.errors)
        runs.append((fit.success and digits[0] >= 6 and digits[1] >= 4, *digits, fit.nfev, seconds))
    solved, of_x, of_errors, nfev, seconds = np.array(runs, float).T
    least = f"{of_x.min():.1f}", f"{of_errors.min():.1f}"
    return (
        name,
        f"{solved.sum():.0f} of {seeds}",
        *least,
        f"{np.median(nfev):,.0f}",
        np.median(seconds),
    )


def evaluations(name: str, aims: bool, squares: bool, seeds: int) -> tuple[float, int, float]:
    """The median count, the seeds solved and the median seconds."""
    problem, runs = getattr(everyday, name)(), []
    options = {"bounds": (problem.low, problem.high), "target": problem.good if aims else None}
    solve = (
        partial(sbgd.least_squares, problem.residuals)
        if squares
        else partial(sbgd.global_minimize, problem.loss)
    )
    for seed in range(seeds):
        seconds, result = timed(partial(solve, problem.x0, key=jax.random.key(seed), **options))
        runs.append((result.nfev, result.fun <= problem.good, seconds))
    nfev, solved, seconds = np.array(runs, float).T
    return np.median(nfev), int(solved.sum()), np.median(seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nist", nargs="?", type=Path, help="a folder with NIST's .dat files")
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    if options.nist is not None:
        columns = "seeds solved", "least digits of x", "of stderr", "evaluations", "seconds"
        print_head(alone(machine), "problem", *columns)
        jobs = [(options.nist, name, options.seeds) for name in nist.MODELS]
        for row in one_per_core(certified, jobs):
            print_row(*row)
        return
    cases = [(name, aims) for name in _EVERYDAY for aims in (True, False)]
    jobs = [(*case, squares, options.seeds) for case in cases for squares in (True, False)]
    results = iter(one_per_core(evaluations, jobs))
    title = f"{alone(machine)}: median evaluations (seeds solved), warm seconds"
    print_head(title, "problem", "ends", "least_squares", "global_minimize", "ratio")
    for name, aims in cases:
        pair = next(results), next(results)
        cells = [f"{nfev:,.0f} ({solved}), {seconds:.2g}" for nfev, solved, seconds in pair]
        print_row(name, "at a target" if aims else "by itself", *cells, pair[0][0] / pair[1][0])


if __name__ == "__main__":
    main()
