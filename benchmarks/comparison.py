"""Six methods at equal cost, each with its settings swept on other instances and starts."""

import argparse
import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax.algorithms import CMA_ES
from matplotlib.figure import Figure

import sbgd_jax as sbgd
from benchmarks.timing import alone, machine, one_per_core, print_head, print_row
from sbgd_jax import objectives

BUDGET = 10_000
_TUNING_SEED, _REPORTED_SEED = 1, 2
_ADAM = optax.adam(1.0)  # With `step_scale` as its rate, all rates share one program.
_SIZES = 8, 32
_FEWEST_SUCCESSES = 5  # With fewer, the cost of a success is too uncertain to show.
# Each method's maker, and the values to try. SBGD and Adam go on until all their agents rest.
_GRIDS: dict[str, tuple[Callable[..., sbgd.Method], dict[str, tuple[Any, ...]]]] = {
    "SBGD": (
        partial(sbgd.SBGD, stop="swarm"),
        {"initial_step": (1, 4, 16), "shrink": (0.5, 0.9), "p": (2, 20), "respawn": (False, True)},
    ),
    "SBQN": (sbgd.SBQN, {"first_step": (0.03, 0.1, 0.3, 1), "shedding": (0, 8e-3, 0.1)}),
    "Annealing": (
        sbgd.SwarmAnnealing,
        {"temperature": (0.1, 1, 10, 100), "dt": (1e-3, 1e-2, 0.1, 0.5)},
    ),
    "CBO": (sbgd.CBO, {"alpha": (10, 1000), "sigma": (1, 2, 3, 5), "dt": (0.03, 0.1)}),
    "CMA-ES": (partial(sbgd.from_evosax, CMA_ES), {"std_init": (0.1, 0.3, 0.5, 1.0, 2.0, 4.0)}),
    "Adam": (
        partial(sbgd.Multistart, _ADAM, stop="swarm"),
        {"step_scale": (0.01, 0.03, 0.1, 0.3, 1, 2, 4, 8)},
    ),
}


def _levy(x: jax.Array) -> jax.Array:
    w = 1 + (x - 1) / 4
    middle = (w[:-1] - 1) ** 2 * (1 + 10 * jnp.sin(jnp.pi * w[:-1] + 1) ** 2)
    last = (w[-1] - 1) ** 2 * (1 + jnp.sin(2 * jnp.pi * w[-1]) ** 2)
    return jnp.sin(jnp.pi * w[0]) ** 2 + middle.sum() + last


def _styblinski_tang(x: jax.Array) -> jax.Array:
    return jnp.sum(x**4 - 16 * x**2 + 5 * x) / 2


class Problem(NamedTuple):
    """Each instance is moved by `away`, and by up to 1 at random, in every coordinate."""

    fun: Callable[[jax.Array], jax.Array]
    minimizer: Any
    reach: float = 3  # The starts are within this distance of 0.
    away: float = 0


def _of_the_paper(fun: objectives.Objective, **others: float) -> Problem:
    return Problem(fun, fun.minimizer, **others)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "Flat basins, d = 1": lambda: _of_the_paper(objectives.flat_basins()),
    "Ackley, d = 2, far": lambda: _of_the_paper(objectives.ackley(2), away=10),
    "Ackley, d = 16": lambda: _of_the_paper(objectives.ackley(16)),
    "Rastrigin, d = 2, far": lambda: _of_the_paper(objectives.rastrigin(2), away=5),
    "Rastrigin, d = 6": lambda: _of_the_paper(objectives.rastrigin(6)),
    "Drop-wave, d = 2": lambda: _of_the_paper(objectives.drop_wave(2)),
    "Rosenbrock, d = 4": lambda: _of_the_paper(objectives.rosenbrock(4)),
    "Levy, d = 10": lambda: Problem(_levy, np.ones(10), reach=10),
    "Styblinski-Tang, d = 10": lambda: Problem(_styblinski_tang, np.full(10, -2.903534), reach=5),
}


def _compare(
    problem: Problem, entries: dict[str, tuple[sbgd.Method, int]], seed: int, n_trials: int
) -> sbgd.Comparison:
    dim = len(problem.minimizer)
    shifts = problem.away + np.random.default_rng(seed).uniform(-1, 1, (n_trials, dim))
    return sbgd.compare(
        lambda x, shift: problem.fun(x - shift),
        np.full(dim, -problem.reach),
        problem.reach,
        {name: method for name, (method, _) in entries.items()},
        n_agents={name: count for name, (_, count) in entries.items()},
        key=seed,
        n_trials=n_trials,
        budget=BUDGET,
        trial_args=shifts,
        minimizer=np.asarray(problem.minimizer) + shifts,
    )


def _candidates(name: str) -> dict[str, tuple[sbgd.Method, int]]:
    """A method's settings, each under a label."""
    (make, grid), candidates = _GRIDS[name], {}
    for count, *values in itertools.product(_SIZES, *grid.values()):
        settings = dict(zip(grid, values, strict=True))
        label = ", ".join([f"N={count}", *(f"{key}={value}" for key, value in settings.items())])
        candidates[label] = make(**settings), count
    return candidates


def _tuned_comparison(title: str, n_trials: int) -> tuple[sbgd.Comparison, dict[str, str]]:
    """Each method gets the settings with the largest area under their curve."""
    problem, entries, labels = PROBLEMS[title](), {}, {}
    for name in _GRIDS:
        candidates = _candidates(name)
        rates = _compare(problem, candidates, _TUNING_SEED, n_trials).success_rate
        areas = {label: curve.mean() for label, curve in rates.items()}
        labels[name] = max(areas, key=areas.__getitem__)
        entries[name] = candidates[labels[name]]
    return _compare(problem, entries, _REPORTED_SEED, n_trials), labels


def _rate(found: sbgd.Comparison, name: str) -> str:
    rate, (low, high) = found.success_rate[name][-1], found.success_interval[name]
    return f"{100 * rate:.0f} ({100 * low[-1]:.0f}-{100 * high[-1]:.0f})"


def _cost(found: sbgd.Comparison, name: str) -> str:
    cost = found.expected_cost[name]
    is_known = found.succeeded[name].sum() >= _FEWEST_SUCCESSES
    return f"{cost.mean:,.0f} ± {cost.standard_error:,.0f}" if is_known else "-"


def _draw(comparisons: dict[str, sbgd.Comparison], path: Path) -> None:
    figure = Figure(figsize=(11, 8.5), layout="constrained")
    panels = figure.subplots(3, 3, sharex=True, sharey=True).ravel()
    for ax, (title, found) in zip(panels, comparisons.items(), strict=True):
        sbgd.plots.success(found, ax=ax).set(title=title, xlim=(10, BUDGET))
        ax.get_legend().remove()
        ax.label_outer()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=len(_GRIDS))
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=400)
    parser.add_argument("--plot", type=Path, default=Path("comparison.png"))
    options = parser.parse_args()
    print(alone(machine))
    print_head(f"Success within {BUDGET:,}, in % with its 95% interval", "problem", *_GRIDS)
    comparisons, chosen, jobs = {}, {}, [(title, options.trials) for title in PROBLEMS]
    for title, (found, labels) in zip(PROBLEMS, one_per_core(_tuned_comparison, jobs), strict=True):
        print_row(title, *(_rate(found, name) for name in _GRIDS))
        comparisons[title], chosen[title] = found, labels
    print_head("The cost of a success, with its standard error", "problem", *_GRIDS)
    for title, found in comparisons.items():
        print_row(title, *(_cost(found, name) for name in _GRIDS))
    print_head("The settings that were chosen", "problem", *_GRIDS)
    for title, labels in chosen.items():
        print_row(title, *labels.values())
    _draw(comparisons, options.plot)


if __name__ == "__main__":
    main()
