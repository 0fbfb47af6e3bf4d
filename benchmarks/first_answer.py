"""The time from the call to a good answer, with compilation, in a fresh process on one core."""

import argparse
import contextlib
import json
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import optimize

import sbgd_jax as sbgd
from benchmarks import everyday
from benchmarks.everyday import Problem
from benchmarks.timing import (
    each_in_a_fresh_process,
    geometric_mean,
    machine,
    print_head,
    print_row,
)

_PROBLEMS = {make.__name__: make for make in everyday.PROBLEMS}


class _Over(Exception):
    pass


def _ours(problem: Problem, seed: int, _: float, aims: bool, exchange: bool = True) -> bool:
    options: Any = {"bounds": (problem.low, problem.high), "target": problem.good if aims else None}
    key = jax.random.key(seed)
    result = sbgd.global_minimize(problem.loss, problem.x0, key=key, exchange=exchange, **options)
    return bool(result.fun <= problem.good)


def _scipy(search: Callable[..., Any], problem: Problem, seed: int, deadline: float) -> bool:
    """Restart a search until it evaluates a good point. It compiles only what it calls."""
    only_value, both = jax.jit(problem.loss), jax.jit(jax.value_and_grad(problem.loss))
    rng, least, x0 = np.random.default_rng(seed), np.inf, problem.x0

    def noted(value: jax.Array) -> float:
        nonlocal least
        least = np.fmin(least, value := float(value))
        if least <= problem.good or time.perf_counter() > deadline:
            raise _Over
        return value if np.isfinite(value) else 1e100

    def with_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = both(x)
        return noted(value), np.nan_to_num(gradient)

    box = list(zip(problem.low, problem.high, strict=True))
    with contextlib.suppress(_Over), np.errstate(all="ignore"):
        while True:
            search(lambda x: noted(only_value(x)), with_gradient, x0, box, rng)
            x0 = rng.uniform(problem.low, problem.high)
    return bool(least <= problem.good)


def _lbfgsb(_: Any, both: Any, x0: np.ndarray, box: Any, rng: Any) -> None:
    optimize.minimize(both, x0, jac=True, method="L-BFGS-B", bounds=box)


def _evolution(value: Any, _: Any, x0: np.ndarray, box: Any, rng: Any) -> None:
    optimize.differential_evolution(value, box, x0=x0, rng=rng)


def _annealing(value: Any, both: Any, x0: np.ndarray, box: Any, rng: Any, exact: bool) -> None:
    local = {"method": "L-BFGS-B", "bounds": box, "jac": lambda x: both(x)[1]}
    optimize.dual_annealing(value, box, x0=x0, rng=rng, minimizer_kwargs=local if exact else None)


OURS = {
    "target": partial(_ours, aims=True),
    "plain": partial(_ours, aims=False),
    "target, no exchange": partial(_ours, aims=True, exchange=False),
}
PEERS = {
    "L-BFGS-B": partial(_scipy, _lbfgsb),
    "differential_evolution": partial(_scipy, _evolution),
    "dual_annealing": partial(_scipy, partial(_annealing, exact=False)),
    "dual_annealing, gradients": partial(_scipy, partial(_annealing, exact=True)),
}


def measure(solver: str, name: str, seed: int, limit: float) -> tuple[float, bool]:
    """The seconds, without imports and the making of the data, and whether the answer is good."""
    problem = _PROBLEMS[name]()
    jax.block_until_ready(jax.numpy.zeros(()))  # Starts the backend.
    start = time.perf_counter()
    good = (OURS | PEERS)[solver](problem, seed, start + limit)
    return time.perf_counter() - start, good


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=OURS | PEERS, default=[*OURS, *PEERS])
    parser.add_argument("--problems", nargs="+", choices=_PROBLEMS, default=list(_PROBLEMS))
    parser.add_argument("--seeds", type=int, default=10, help="for the first two rows")
    parser.add_argument("--other-seeds", type=int, default=3, help="for the rows after those")
    parser.add_argument("--limit", type=float, default=60, help="the seconds that a miss counts as")
    parser.add_argument("--one", type=int, metavar="SEED", help="measure once, in this process")
    options = parser.parse_args()
    if options.one is not None:
        print(json.dumps(measure(*options.solvers, *options.problems, options.one, options.limit)))
        return

    def seeds(solver: str) -> range:
        return range(options.seeds if solver in ("target", "plain") else options.other_seeds)

    jobs = [
        ("--solvers", solver, "--problems", name, "--limit", options.limit, "--one", seed)
        for solver in options.solvers
        for name in options.problems
        for seed in seeds(solver)
    ]
    outputs = iter(each_in_a_fresh_process("benchmarks.first_answer", jobs))
    print_head(
        f"{machine()}: median seconds (seeds solved)", "solver", *options.problems, "geometric mean"
    )
    for solver in options.solvers:
        medians, cells = [], []
        for _ in options.problems:
            runs = [json.loads(next(outputs)) for _ in seeds(solver)]
            medians.append(np.median([t if good else max(t, options.limit) for t, good in runs]))
            cells.append(f"{medians[-1]:.1f} ({sum(good for _, good in runs)}/{len(runs)})")
        print_row(solver, *cells, geometric_mean(medians))


if __name__ == "__main__":
    main()
