"""What each setting of SBGD does, when one at a time is changed from those of `minimize`."""

import argparse
from typing import Any

import numpy as np

import sbgd_jax as sbgd
from benchmarks.comparison import PROBLEMS
from benchmarks.timing import alone, machine, one_per_core, print_head, print_row

_TITLES = "Ackley, d = 2, far", "Ackley, d = 16", "Rastrigin, d = 2, far", "Drop-wave, d = 2"
_USUAL = sbgd.SBGD(p=2, stop="swarm")
_CHANGES: list[dict[str, Any]] = [
    {},
    *({"initial_step": step} for step in (0.01, 4, 16)),
    {"shrink": 0.5},
    {"shrink": 0.5, "initial_step": 16},
    *({"p": p} for p in (1, 20)),
    *({"q": q} for q in (0.5, 2)),
    *({"p": 20, "q": q} for q in (0.5, 2)),
    {"stop": "leader"},
    {"respawn": True},
    *({"n_agents": count} for count in (10, 250)),
]


def _column(title: str, n_trials: int) -> list[str]:
    problem, cells = PROBLEMS[title](), []
    dim = len(problem.minimizer)
    shifts = problem.away + np.random.default_rng(0).uniform(-1, 1, (n_trials, dim))
    for change in map(dict, _CHANGES):
        result = sbgd.monte_carlo(
            lambda x, shift: problem.fun(x - shift),
            np.full(dim, -problem.reach),
            problem.reach,
            key=0,
            n_trials=n_trials,
            n_agents=change.pop("n_agents", 50),
            method=_USUAL.replace(**change),
            trial_args=shifts,
            max_steps=200,
            verify=False,
        )
        summary = sbgd.summarize(result, np.asarray(problem.minimizer) + shifts)
        cells.append(f"{summary.success_rate:.0%} in {summary.nfev.mean:,.0f}")
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    n_trials = parser.parse_args().trials
    print(alone(machine))
    print_head(
        f"Success of {n_trials:,} trials, and their mean count of values", "change", *_TITLES
    )
    columns = one_per_core(_column, [(title, n_trials) for title in _TITLES])
    for change, *cells in zip(_CHANGES, *columns, strict=True):
        words = ", ".join(f"`{name}={value!r}`" for name, value in change.items())
        print_row(words or "None", *cells)


if __name__ == "__main__":
    main()
