"""One runner for every cell."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import groupby

import jax
import numpy as np

from sbgd_jax._api.swarms import Experiment, uniform_trials
from sbgd_jax._calls.swarms import Options
from sbgd_jax._experiments import named
from sbgd_jax._paper.cells import Cell, Setup
from sbgd_jax._paper.metrics import Measured, measure
from sbgd_jax._paper.store import Store, digest
from sbgd_jax._results.results import Result
from sbgd_jax._runtime.devices import cores
from sbgd_jax.objectives import Objective

_MOST_AHEAD = 8  # Shapes. Their programs have to stay in the cache until they are used.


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
    # The tables judge an end by its distance from the minimizer, and never by its status.
    options: Options = {"method": method, "max_steps": setup.max_steps, "verify": False}
    return objective, uniform_trials(objective, low, high, experiment, options)


def _compile(setup: Setup, trials: int) -> None:
    """One step needs the same programs as any number of them."""
    _run(dataclasses.replace(setup, max_steps=1), trials, 0)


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
    """Run the experiments, saving each cell as it is finished.

    Most of the time goes into compiling. So other threads compile the next shapes meanwhile.
    """
    shapes = [list(group) for _, group in groupby(experiments, lambda one: _shape(one[0]))]
    ahead = min(cores(), _MOST_AHEAD)
    pool = ThreadPoolExecutor(ahead)
    compiled: list[Future[None]] = []
    try:
        for place, group in enumerate(shapes):
            for (setup, trials), *_ in shapes[len(compiled) : place + ahead + 1]:
                compiled.append(pool.submit(_compile, setup, trials))
            compiled[place].result()
            for setup, trials in group:
                objective, result = _run(setup, trials, store.seed)
                result = jax.device_get(result)
                advance(effort(setup, trials))
                for cell in experiments[setup, trials]:
                    store.save(Measured(cell, *measure(cell.metric, objective, result), trials))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
