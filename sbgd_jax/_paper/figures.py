"""The paper's figures, redrawn. Where it gives no settings, ours are in the titles."""

from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure  # isort: skip  (after plots, which explains its absence)
from typing import Any

import jax
import numpy as np
import optax

from sbgd_jax import objectives, plots
from sbgd_jax._api.swarms import monte_carlo, run, uniform_starts
from sbgd_jax._swarm.method import Method
from sbgd_jax._swarm.methods.backtracking import BacktrackingGD
from sbgd_jax._swarm.methods.multistart import Multistart
from sbgd_jax._swarm.methods.sbgd import SBGD
from sbgd_jax.objectives import Objective, ackley, flat_basins, rastrigin

_TRIALS = 200


def panels(rows: int, columns: int, title: str, **options: Any) -> tuple[Figure, list[Any]]:
    """A figure that needs no display, and its axes."""
    figure = Figure(figsize=(max(4.4 * columns, 6), 3.1 * rows + 0.5), layout="constrained")
    figure.suptitle(title)
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).ravel())


def _name(fun: Objective) -> str:
    return fun.name.replace("_", " ").capitalize()


def _curves(funs: list[Objective], key: jax.Array) -> Figure:
    figure, axes = panels(1, len(funs), "The objective and its global minimum")
    for fun, ax in zip(funs, axes, strict=True):
        plots.landscape(fun, -3, 3, ax=ax).set_title(_name(fun))
        ax.plot(fun.minimizer, fun.minimum, "*", color="crimson", markersize=10)
    return figure


def _basins(key: jax.Array) -> Figure:
    fun = flat_basins()
    figure, axes = panels(1, 2, "Flat basins: where a lone agent ends (dotted: the minimizer)")
    optimizers = {"GD(0.8)": optax.sgd(0.8), "Adam(0.1)": optax.adam(0.1)}
    for (name, optimizer), ax in zip(optimizers.items(), axes, strict=True):
        plots.basins(fun, -3, 3, method=Multistart(optimizer), ax=ax).set_title(name)
        ax.axhline(float(fun.minimizer[0]), color="crimson", linestyle=":")
    return figure


def _against_gd(fun: Objective, box: tuple[int, int], method: SBGD, key: jax.Array) -> Figure:
    title = f"{_name(fun)}: {_TRIALS} trials from {list(box)} (dotted: the minimizer)"
    figure, axes = panels(3, 2, title)
    methods: dict[str, Method] = {"SBGD": method, "GD(BT)": BacktrackingGD()}
    results = {
        f"{name}, N = {n}": monte_carlo(
            fun, *box, key=key, n_trials=_TRIALS, n_agents=n, method=how
        )
        for n in (10, 20, 30)
        for name, how in methods.items()
    }
    ends = np.concatenate([fun.minimizer[None], *(result.x for result in results.values())])
    window = ends.min() - 0.5, ends.max() + 0.5
    for (name, result), ax in zip(results.items(), axes, strict=True):
        plots.histogram(result, fun.minimizer, range=window, ax=ax)
        ax.set(title=name, ylim=(0, _TRIALS * 1.05))
    return figure


def _snapshots(fun: Objective, key: jax.Array) -> Figure:
    figure, axes = panels(2, 2, f"{_name(fun)}: one swarm of 20, with areas by mass")
    starts = uniform_starts(np.full(1, -3.0), 3, key=key, n_trials=1, n_agents=20)[0]
    result = run(fun, starts, method=SBGD(stop="swarm"), history=True)
    last = int(result.nit)
    for iteration, ax in zip((0, min(1, last), min(4, last), last), axes, strict=True):
        plots.swarm(result, iteration, ax=plots.landscape(fun, -5, 5, ax=ax))
    return figure


def _close_ups(funs: list[Objective], key: jax.Array) -> Figure:
    title = f"Errors of {_TRIALS} trials of 20 agents from [-3, 3], in bins of 1e-4"
    figure, axes = panels(len(funs) // 2, 2, title)
    for fun, ax in zip(funs, axes, strict=True):
        result = monte_carlo(fun, -3, 3, key=key, n_trials=_TRIALS, n_agents=20)
        edges = 1e-4 * np.arange(-10.5, 11)
        shown = np.sum(np.abs(result.x - fun.shift) <= edges[-1])
        plots.histogram(result, fun.minimizer, bins=fun.shift + edges, ax=ax)
        ax.set_xticks(fun.shift + np.array([-1e-3, 0, 1e-3]), ["B - 0.001", "B", "B + 0.001"])
        ax.set_title(f"{_name(fun)}, B = {fun.shift:g}, C = {fun.offset:g}: {shown} in view")
    return figure


def _surfaces(key: jax.Array) -> Figure:
    figure, axes = panels(2, 2, "The objectives in two dimensions", subplot_kw={"projection": "3d"})
    wave = objectives.drop_wave()
    windows = (ackley(), 5), (rastrigin(), 5), (wave, 5), (wave, 1)
    for (fun, reach), ax in zip(windows, axes, strict=True):
        plots.landscape(fun, -reach, reach, ax=ax).set_title(_name(fun) + ", close" * (reach == 1))
        ax.set_box_aspect(None, zoom=0.88)
        ax.locator_params(nbins=4)
    return figure


_SHIFTED = [ackley(1, 2, 5), ackley(1, 7, 5), rastrigin(1, 2, 5), rastrigin(1, 5, 5)]
FIGURES: dict[str, Callable[[jax.Array], Figure]] = {
    "2.1": partial(_curves, [flat_basins()]),
    "2.2": _basins,
    "2.3": partial(_against_gd, flat_basins(), (-3, -1), SBGD(elimination="immediate")),
    "6.1": partial(_curves, [ackley(1), rastrigin(1)]),
    "6.2": partial(_snapshots, ackley(1)),
    "6.3": partial(_snapshots, rastrigin(1)),
    "6.4": partial(_against_gd, ackley(1, 25, 5), (-3, 3), SBGD()),
    "6.5": partial(_close_ups, [ackley(1), rastrigin(1)]),
    "6.6": partial(_close_ups, _SHIFTED),
    "7.1": _surfaces,
}
