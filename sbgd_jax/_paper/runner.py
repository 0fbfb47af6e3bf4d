"""One runner for every cell."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from sbgd_jax._api.call import Options
from sbgd_jax._api.results import Result
from sbgd_jax._api.swarms import Experiment, uniform_trials
from sbgd_jax._experiments import named
from sbgd_jax._paper.cells import Cell, Setup
from sbgd_jax._paper.metrics import Measured, measure
from sbgd_jax._paper.store import Store, digest
from sbgd_jax.objectives import Objective


def effort(setup: Setup, trials: int) -> int:
    """A rough measure of an experiment's run time, for the progress bar."""
    return trials * setup.n_agents * setup.d


def _shape(setup: Setup) -> tuple[object, ...]:
    return setup.objective, setup.d, setup.n_agents, setup.method, setup.elimination or ""


def _run(setup: Setup, trials: int, seed: int) -> tuple[Objective, Result]:
    settings = dataclasses.asdict(setup)
    objective = named.OBJECTIVES[setup.objective](setup.d, setup.shift)
    # Each experiment has starts of its own, whatever else is run with it and in whatever order.
    key = jax.random.fold_in(jax.random.key(seed), int(digest(settings)[:7], 16))
    low, high = np.full(setup.d, setup.low), np.full(setup.d, setup.high)
    method = named.method(setup.method, {**settings, "learning_rate": setup.initial_step})
    experiment = Experiment(key, trials, setup.n_agents, progress=False)
    options: Options = {"method": method, "max_steps": setup.max_steps}
    # The tables judge an end by its distance from the minimizer, and never by its status.
    return objective, uniform_trials(objective, low, high, experiment, options, tests=False)


def pending(
    cells: list[Cell], trials: int | None, store: Store
) -> dict[tuple[Setup, int], list[Cell]]:
    """The experiments still to run, each with its cells. Those of one shape are adjacent."""
    experiments: dict[tuple[Setup, int], list[Cell]] = {}
    for cell in sorted(cells, key=lambda cell: _shape(cell.setup)):
        if store.load(cell, trials or cell.trials) is None:
            experiments.setdefault((cell.setup, trials or cell.trials), []).append(cell)
    return experiments


def run_all(
    experiments: dict[tuple[Setup, int], list[Cell]], store: Store, advance: Callable[[int], object]
) -> None:
    """Run the experiments, saving each cell as it is finished."""
    shape = None
    for (setup, trials), cells in experiments.items():
        if shape not in (None, _shape(setup)):
            jax.clear_caches()  # A hundred compiled programs would hold gigabytes.
        shape = _shape(setup)
        objective, result = _run(setup, trials, store.seed)
        result = jax.device_get(result)
        advance(effort(setup, trials))
        for cell in cells:
            store.save(Measured(cell, *measure(cell.metric, objective, result), trials))
