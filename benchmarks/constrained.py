"""Problems with constraints: `global_minimize` beside restarted SLSQP, in fresh processes."""

import argparse
import json
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import optimize

import sbgd_jax as sbgd
from benchmarks.constrained_problems import PROBLEMS, Problem, jitted, violation
from benchmarks.timing import each_in_a_fresh_process, machine, print_head, print_row

_PROBLEMS = {make.__name__: make for make in PROBLEMS}
_VIOLATION, _EXCESS, _MOST_RESTARTS = 1e-6, 1e-5, 500
_Solver = Callable[[int], bool]


def _good(problem: Problem) -> float:
    return problem.least + _EXCESS * abs(problem.least)


def _is_right(problem: Problem, value: Any, maxcv: Any) -> bool:
    return bool(maxcv < _VIOLATION and abs(value / problem.least - 1) <= _EXCESS)


def _ours(problem: Problem, aims: bool) -> _Solver:
    def solve(seed: int) -> bool:
        result = sbgd.global_minimize(
            problem.loss,
            (problem.low + problem.high) / 2,
            key=jax.random.key(seed),
            bounds=(problem.low, problem.high),
            constraints=problem.constraints,
            target=_good(problem) if aims else None,
        )
        return bool(result.success) and _is_right(problem, float(result.fun), float(result.maxcv))

    return solve


def _slsqp(problem: Problem) -> _Solver:
    """It is told the best value, and restarts until it has that."""
    both, rules = (
        jax.jit(jax.value_and_grad(problem.loss)),
        list(map(jitted, problem.constraints)),
    )
    options = {"ftol": 1e-9 * abs(problem.least), "maxiter": 500}
    box = optimize.Bounds(problem.low, problem.high)

    def solve(seed: int) -> bool:
        rng = np.random.default_rng(seed)
        for _ in range(_MOST_RESTARTS):
            end = optimize.minimize(
                lambda x: tuple(map(np.asarray, both(x))),
                rng.uniform(problem.low, problem.high),
                jac=True,
                method="SLSQP",
                bounds=box,
                constraints=rules,
                options=options,
            )
            if _is_right(problem, end.fun, max(violation(rule, end.x) for rule in rules)):
                return True
        return False

    return solve


SOLVERS = {
    "default": partial(_ours, aims=False),
    "target": partial(_ours, aims=True),
    "SLSQP": _slsqp,
}


def measure(solver: str, name: str, seeds: range) -> list[tuple[float, bool]]:
    """For each seed, the seconds and whether the answer is right. The first one compiles."""
    solve, runs = SOLVERS[solver](_PROBLEMS[name]()), []
    jax.block_until_ready(jax.numpy.zeros(()))  # Starts the backend.
    for seed in seeds:
        start = time.perf_counter()
        right = solve(seed)
        runs.append((time.perf_counter() - start, right))
    return runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one", nargs=3, metavar=("SOLVER", "PROBLEM", "FIRST_SEED"))
    if (one := parser.parse_args().one) is not None:
        print(json.dumps(measure(*one[:2], range(int(one[2]), min(int(one[2]) + 4, 10)))))
        return
    firsts = (0, 4, 8)
    jobs = [("--one", s, name, first) for name in _PROBLEMS for s in SOLVERS for first in firsts]
    outputs = iter(each_in_a_fresh_process("benchmarks.constrained", jobs))
    print_head(
        f"{machine()}: median seconds, first call and warm (seeds solved)", "problem", *SOLVERS
    )
    for name in _PROBLEMS:
        cells = []
        for _ in SOLVERS:
            processes = [json.loads(next(outputs)) for _ in firsts]
            first = np.median([runs[0][0] for runs in processes])
            warm = np.median([seconds for runs in processes for seconds, _ in runs[1:]])
            solved = sum(right for runs in processes for _, right in runs)
            cells.append(f"{first:.2g}, {warm:.2g} ({solved}/10)")
        print_row(name, *cells)


if __name__ == "__main__":
    main()
