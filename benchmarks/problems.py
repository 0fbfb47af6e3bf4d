"""`global_minimize` on problems whose answers are known."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import sbgd_jax as sbgd
from benchmarks import nist
from benchmarks.timing import alone, machine, one_per_core, print_head, print_row, timed


class Problem(NamedTuple):
    fun: Any
    x0: np.ndarray
    spread: Any
    least: float
    tolerance: float
    seeds: int = 10
    factors: tuple[float, ...] = (1.0,)
    max_evals: int | None = None


def lennard_jones(atoms: jax.Array) -> jax.Array:
    first, second = np.triu_indices(len(atoms), 1)
    attraction = jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(attraction**2 - attraction)


def _shifted(make: Any, dim: int, shift: float) -> Problem:
    return Problem(make(dim, shift), np.zeros(dim), 3.0, 0.0, 1e-6, 10, (1.0, 1e-6, 1e6))


def _cluster(atoms: int, least: float, max_evals: int) -> Problem:
    return Problem(lennard_jones, np.zeros((atoms, 3)), 2.0, least, 1e-6, max_evals=max_evals)


PROBLEMS = {
    "Rastrigin, d 20, B 5": _shifted(sbgd.objectives.rastrigin, 20, 5),
    "Ackley, d 20, B 10": _shifted(sbgd.objectives.ackley, 20, 10),
    "Rastrigin, d 50, B 5": _shifted(sbgd.objectives.rastrigin, 50, 5)._replace(factors=(1.0,)),
    "Lennard-Jones, 13 atoms": Problem(lennard_jones, np.zeros((13, 3)), 1.5, -44.326801, 1e-6),
    "Lennard-Jones, 26 atoms": _cluster(26, -108.315616, 200_000),
    "Lennard-Jones, 38 atoms": _cluster(38, -173.928427, 1_000_000)._replace(seeds=3),
    "Rastrigin, d 100, mixed shifts": Problem(
        sbgd.objectives.rastrigin(100, np.random.default_rng(0).uniform(-4, 4, 100)),
        np.zeros(100),
        5.0,
        0.0,
        1e-6,
        max_evals=1_000_000,
    ),
}


def measure(name: str, folder: Path | None) -> list[tuple[Any, ...]]:
    if folder is None:
        problem = PROBLEMS[name]
    else:
        residuals, start, least, *_ = nist.read(folder, name)
        problem = Problem(
            lambda b: jnp.sum(residuals(b) ** 2), start, np.abs(start), least, 5e-7 * least
        )

    def solve(key: jax.Array, factor: float) -> tuple[jax.Array, ...]:
        result = sbgd.global_minimize(
            lambda x: factor * problem.fun(x),
            problem.x0,
            key=key,
            spread=problem.spread,
            max_evals=problem.max_evals,
        )
        return result.fun / factor, result.success, result.nfev

    rows = []
    for factor in problem.factors:
        runs = [
            timed(partial(solve, jax.random.key(seed), factor)) for seed in range(problem.seeds)
        ]
        solved = sum(
            bool(ok and abs(fun - problem.least) <= problem.tolerance) for _, (fun, ok, _) in runs
        )
        label = name + f", times {factor:g}" * (factor != 1)
        seconds, excess, nfev = np.median(
            [(t, fun - problem.least, n) for t, (fun, _, n) in runs], 0
        )
        rows.append((label, f"{solved} of {problem.seeds}", excess, f"{nfev:,.0f}", seconds))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nist", nargs="?", type=Path, help="a folder with NIST's .dat files")
    parser.add_argument("--only", default="", help="the start of the names of some problems")
    options = parser.parse_args()
    folder = options.nist
    jobs = [(name, None) for name in PROBLEMS]
    if folder is not None:
        if missing := [name for name in nist.MODELS if not (folder / f"{name}.dat").is_file()]:
            parser.error(f"{folder} lacks the .dat file of {', '.join(missing)}")
        jobs += [(name, folder) for name in nist.MODELS]
    jobs = [job for job in jobs if job[0].startswith(options.only)]
    print_head(alone(machine), "problem", "seeds solved", "median excess", "evaluations", "seconds")
    for rows in one_per_core(measure, jobs):
        for row in rows:
            print_row(*row)


if __name__ == "__main__":
    main()
