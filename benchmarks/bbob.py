"""`global_minimize` beside its peers on the 24 BBOB functions, at equal time on one core each."""

import argparse
from typing import Any

import bbobax
import jax
import numpy as np

from benchmarks.peers import SOLVERS, least_within
from benchmarks.timing import alone, machine, one_per_core, print_head, print_row

TARGETS = np.logspace(2, -8, 51)


def _score(value: float) -> float:
    return float(np.mean(value <= TARGETS))


def measure(name: str, dim: int, options: argparse.Namespace) -> dict[str, float]:
    """Each solver's mean score on one function. The least value of every instance is 0."""
    problem = bbobax.BBOB_PROBLEMS[name](num_dims=dim)

    def fun(x: jax.Array, instance: Any) -> jax.Array:
        return problem.evaluate(jax.random.key(0), x, instance).fitness

    instances = [jax.jit(problem.sample)(jax.random.key(i)) for i in range(options.instances)]
    scores = {}
    for label in options.solvers:
        solver = SOLVERS[label](fun, dim, instances[0])
        values = [least_within(options.seconds, solver, one, i) for i, one in enumerate(instances)]
        scores[label] = float(np.mean(list(map(_score, values))))
    jax.clear_caches()
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[5, 10, 20])
    parser.add_argument("--instances", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=1.0)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    options = parser.parse_args()
    print(alone(machine))
    for dim in options.dims:
        rows = []
        for scores in one_per_core(
            measure, [(name, dim, options) for name in bbobax.BBOB_PROBLEMS]
        ):
            if not rows:
                print_head(f"d = {dim}: share of targets reached", "function", *scores)
            rows.append(list(scores.values()))
            print_row(f"f{len(rows)}", *(f"{score:.2f}" for score in rows[-1]))
        for label, part in (("all", rows), ("f15 to f24", rows[14:])):
            print_row(label, *(f"{score:.2f}" for score in np.mean(part, axis=0)))


if __name__ == "__main__":
    main()
