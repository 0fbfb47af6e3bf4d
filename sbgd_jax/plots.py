"""Pictures of objectives, runs and experiments. Each takes an `ax`, or makes one, and returns it.

`low` and `high` give the window, as they give the box of `monte_carlo`.

>>> fun = sbgd.objectives.ackley(2)
>>> result = sbgd.minimize(fun, jnp.full(2, 2.0), key=jax.random.key(0), spread=3, history=True)
>>> ax = sbgd.plots.swarm(result, iteration=2, ax=sbgd.plots.landscape(fun, -5, 5))
>>> ax.get_title()
'iteration 2'
"""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._api.curve_result import CurveFit
from sbgd_jax._api.swarms import box_of, run_trials
from sbgd_jax._arguments.domain import Domain
from sbgd_jax._arguments.functions import objective_of
from sbgd_jax._arguments.points import Layout
from sbgd_jax._experiments.comparison import Comparison, cost_in_words
from sbgd_jax._experiments.statistics import Summary, trial_layout
from sbgd_jax._problem.tracing import trace
from sbgd_jax._results.results import Result
from sbgd_jax._results.swarm import BestHistory, History
from sbgd_jax._runtime.context import Context

try:
    from matplotlib import pyplot
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator, PercentFormatter
    from matplotlib.transforms import ScaledTranslation
except ImportError as error:
    raise ImportError("Plots need matplotlib, the extra [plot]: pip install matplotlib") from error

__all__ = [
    "animate",
    "basins",
    "convergence",
    "fit",
    "histogram",
    "landscape",
    "masses",
    "success",
    "swarm",
]

_MARK = "crimson"
_CURVE_POINTS = 400
# These tell the curves apart in a print without colour.
_MARKERS = "os^Dv*PX"
_MARKER_GAP = 0.15  # As a share of the axes' diagonal.
_LEGEND_DROP = 3.2  # In heights of the font. It clears the ticks and the label of the x axis.


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _drawable(layout: Layout) -> Layout:
    if layout.dim > 2:
        raise ValueError(f"This plot needs one or two dimensions, and x has {layout.dim}.")
    return layout


def _grid(fun: Any, low: Any, high: Any, points: int) -> tuple[Layout, list[np.ndarray], Any]:
    """About `points` points: their coordinates as a mesh, and the points as pytrees."""
    layout, corners = box_of(fun, low, high)
    side = round(points ** (1 / _drawable(layout).dim))
    ends = zip(*(np.asarray(layout.flatten(corner)) for corner in corners), strict=True)
    mesh = list(np.meshgrid(*(np.linspace(start, end, side) for start, end in ends)))
    flat = jnp.asarray(np.stack([axis.ravel() for axis in mesh], axis=1))
    return layout, mesh, layout.unflatten(flat)


def _history(result: Result) -> History | BestHistory:
    if result.history is None:
        raise ValueError("This plot needs a result with a history: pass history=True.")
    return jax.device_get(result.history)


def _one_history(result: Result) -> History:
    if np.ndim(result.fun):
        raise ValueError("This plot shows one run. Pick it: jax.tree.map(lambda a: a[0], result).")
    if isinstance(result.history, BestHistory):
        raise ValueError('This plot shows the agents: pass history=True, and not "best".')
    return jax.tree.map(lambda leaf: leaf[: int(result.nit) + 1], _history(result))


def landscape(
    fun: Callable[..., Any], low: Any, high: Any, *, args: Any = (), ax: Axes | None = None
) -> Axes:
    """The objective: a curve in one dimension; in two, contours, or a surface on 3-D axes.

    Args:
        fun: `fun(x, *args)`, for an x of one or two coordinates.
        low: The lower corner of the window, as in `monte_carlo`.
        high: Its upper corner.
        args: Further arguments of `fun`.
        ax: The axes to draw on. By default there is a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If x has more than two coordinates.
    """
    layout, mesh, points = _grid(fun, low, high, 200**2)
    traced, _calls = trace([objective_of(fun, args)], Domain(layout), Context(eager=False))
    values = jax.jit(jax.vmap(traced.objective))(layout.flatten(points))[0]
    values = np.asarray(values).reshape(mesh[0].shape)
    axes: Any = _axes(ax)
    if layout.dim == 1:
        axes.plot(mesh[0], values, color="0.3", linewidth=1)
        axes.set(xlabel="x", ylabel="F(x)")
        return axes
    if axes.name == "3d":
        axes.plot_surface(*mesh, values, cmap="viridis", rcount=200, ccount=200, antialiased=False)
    else:
        axes.contourf(*mesh, values, levels=30, cmap="viridis")
    axes.set(xlabel="x[0]", ylabel="x[1]")
    return axes


def swarm(result: Result, iteration: int = -1, *, ax: Axes | None = None) -> Axes:
    """The live agents of a run with a history, with areas by mass. Draw it over a `landscape`.

    Args:
        result: That of one run with `history=True`.
        iteration: Which one to show. The default is the last.
        ax: The axes to draw on. By default there is a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: Without a history, for a batch, or if x has more than two coordinates.
    """
    history = _one_history(result)
    if not -len(history.fun) <= iteration < len(history.fun):
        raise ValueError(f"iteration must be from 0 to {len(history.fun) - 1}, got {iteration}.")
    now = jax.tree.map(lambda leaf: leaf[iteration], history)
    points = np.asarray(_drawable(Layout.of(now.positions, 1)).flatten(now.positions))
    across, up = np.column_stack([points, now.heights])[now.alive, :2].T
    axes = _axes(ax)
    if axes.has_data():
        axes.autoscale_view()
        axes.autoscale(False)  # Light agents jump far out of the picture.
    areas = 12 + 400 * now.masses[now.alive]
    axes.scatter(across, up, areas, _MARK, edgecolors="white", linewidths=0.6, zorder=3)
    axes.set_title(f"iteration {iteration % len(history.fun)}")
    return axes


def animate(result: Result, *, interval: float = 300, ax: Axes | None = None) -> FuncAnimation:
    """`swarm` at every iteration, `interval` milliseconds apart. This returns the animation.

    Show it with `.to_jshtml()` in a notebook, or store it with `.save("run.gif")`.

    Args:
        result: That of one run with `history=True`.
        interval: In milliseconds.
        ax: The axes to draw on. By default there is a new figure.

    Returns:
        The animation.

    Raises:
        ValueError: As `swarm` does.
    """
    axes: Any = swarm(result, 0, ax=ax)
    shown = [axes.collections[-1]]

    def frame(iteration: int) -> list[Any]:
        shown[0].remove()
        shown[0] = swarm(result, iteration, ax=axes).collections[-1]
        return shown

    return FuncAnimation(axes.figure, frame, frames=int(result.nit) + 1, interval=interval)


def histogram(
    result: Result,
    minimizer: Any = None,
    *,
    coordinate: int = 0,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Where the trials ended, in one coordinate.

    Args:
        result: That of `monte_carlo` or `run_trials`.
        minimizer: The true one, which is marked.
        coordinate: Its place in the flattened x.
        ax: The axes to draw on. By default there is a new figure.
        **style: For matplotlib's `hist`.

    Returns:
        The axes.

    Raises:
        ValueError: If the result does not have one axis of trials.
    """
    layout = trial_layout(result)
    ends = np.asarray(layout.flatten(result.x), float)[np.isfinite(result.fun), coordinate]
    axes = _axes(ax)
    axes.hist(ends, **{"bins": 60, **style})
    if minimizer is not None:
        truth = layout.flatten(layout.spread_out(minimizer, "minimizer"))[coordinate]
        axes.axvline(float(truth), color=_MARK, linestyle=":", linewidth=1)
    axes.set(xlabel="solution" + f", x[{coordinate}]" * (layout.dim > 1), ylabel="trials")
    axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return axes


def basins(
    fun: Callable[..., Any], low: Any, high: Any, *, ax: Axes | None = None, **options: Any
) -> Axes:
    """Where a lone agent ends from each start; in two dimensions, the value that it ends at.

    Starts from which it diverges are marked at the top, or left blank.

    Args:
        fun: `fun(x, *args)`, for an x of one or two coordinates.
        low: The lower corner of the window, as in `monte_carlo`.
        high: Its upper corner.
        ax: The axes to draw on. By default there is a new figure.
        **options: Those of `run_trials`.

    Returns:
        The axes.

    Raises:
        ValueError: If x has more than two coordinates.
    """
    layout, mesh, points = _grid(fun, low, high, 100**2)
    result = run_trials(fun, jax.tree.map(lambda leaf: leaf[:, None], points), **options)
    starts, ends = (np.asarray(layout.flatten(tree)) for tree in (points, result.x))
    # An end this far off would flatten all the others.
    gone = ~np.asarray(result.success) & ~(abs(ends - starts) < 1e3 * np.ptp(starts, 0)).all(1)
    axes = _axes(ax)
    if layout.dim == 1:
        starts, ends = starts[:, 0], ends[:, 0]
        axes.plot(starts[~gone], ends[~gone], ".", markersize=1)
        if gone.any():
            edge: Any = {"transform": axes.get_xaxis_transform(), "color": "darkorange"}
            axes.plot(
                starts[gone],
                np.full(gone.sum(), 0.96),
                "^",
                markersize=4,
                label=f"diverged: {gone.mean():.0%} of the starts",
                **edge,
            )
            axes.update_datalim(np.column_stack([starts, starts]))
            axes.autoscale_view()
            axes.legend(loc="lower center")
        axes.set(xlabel="start", ylabel="end")
    else:
        picture = axes.pcolormesh(*mesh, np.where(gone, np.nan, result.fun).reshape(mesh[0].shape))
        axes.figure.colorbar(picture, ax=axes, label="final value")
        axes.set(xlabel="start, x[0]", ylabel="start, x[1]")
    return axes


def convergence(
    result: Result,
    minimum: float | None = None,
    *,
    label: str | None = None,
    ax: Axes | None = None,
    by: Literal["iteration", "cost"] = "iteration",
    gradient_cost: float = 1,
) -> Axes:
    """The best value over a run, or its gap to `minimum`. For a batch: median and quartiles.

    Args:
        result: That of a run or of many, with `history=True` or `history="best"`.
        minimum: The least value, if it is known. The scale is then logarithmic.
        label: For the legend.
        ax: The axes to draw on. By default there is a new figure.
        by: What the curve goes by. "cost" needs `history="best"`, and is fair between methods.
        gradient_cost: The cost of a gradient, in values, as in `compare`.

    Returns:
        The axes.

    Raises:
        ValueError: Without a history.
    """
    if by not in ("iteration", "cost"):
        raise ValueError(f'by must be "iteration" or "cost", got {by!r}.')
    history, count = _history(result), int(np.max(result.nit)) + 1

    def rows(leaf: jax.Array) -> np.ndarray:
        return np.asarray(leaf, float)[..., :count].reshape(-1, count)

    places, values = np.arange(count), rows(history.fun) - (0 if minimum is None else minimum)
    if by == "cost":
        if not isinstance(history, BestHistory):
            raise ValueError('A plot by cost needs the counts: pass history="best".')
        places, values = _at_equal_costs(
            rows(history.nfev) + gradient_cost * rows(history.njev), values
        )
    lower, median, upper = np.quantile(values, [0.25, 0.5, 0.75], axis=0, method="nearest")
    axes = _axes(ax)
    (line,) = axes.plot(places, median, label=label)
    axes.fill_between(places, lower, upper, color=line.get_color(), alpha=0.2, lw=0)
    axes.set(xlabel="iteration", ylabel="best value" + " - minimum" * (minimum is not None))
    if by == "cost":
        axes.set(xlabel=f"cost, {cost_in_words(gradient_cost)}", xscale="log")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if minimum is not None and np.any(median > 0):
        axes.set_yscale("log")
    if label is not None:
        axes.legend()
    return axes


def _at_equal_costs(costs: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some budgets, and each trial's value after the last iteration that each has paid for."""
    budgets = np.geomspace(max(costs[:, 0].max(), 1), max(costs.max(), 1), _CURVE_POINTS)
    paid = np.array([np.searchsorted(row, budgets, side="right") for row in costs])
    return budgets, np.take_along_axis(values, np.maximum(paid - 1, 0), axis=1)


def masses(result: Result, *, ax: Axes | None = None) -> Axes:
    """Each agent's share of the mass by iteration, stacked.

    Args:
        result: That of one run with `history=True`.
        ax: The axes to draw on. By default there is a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: Without a history, or for a batch.
    """
    shares = _one_history(result).masses
    axes = _axes(ax)
    axes.stackplot(range(len(shares)), shares.T, linewidth=0)
    axes.set(xlabel="iteration", ylabel="mass", ylim=(0, 1), xmargin=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return axes


def success(
    summaries: Comparison | Mapping[Any, Summary],
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Success rates with their intervals: against cost, counts of agents, or names.

    Args:
        summaries: The result of `compare`, for a curve with a band for each method. Or a map from
            each count or name to its `summarize(result, minimizer)`.
        label: For the legend. For a comparison it is the legend's title.
        ax: The axes to draw on. By default there is a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If a summary has no success rate.
    """
    if isinstance(summaries, Comparison):
        return _success_by_cost(summaries, label, _axes(ax))
    if (
        not summaries
        or not isinstance(summaries, Mapping)
        or any(summary.success_rate is None for summary in summaries.values())
    ):
        raise ValueError(
            "Give a result of compare, or summaries that map to summarize(result, minimizer)."
        )
    rates = np.array([summary.success_rate for summary in summaries.values()])
    ends = np.array([summary.success_interval for summary in summaries.values()])
    named = isinstance(next(iter(summaries)), str)
    axes = _axes(ax)
    form = "o" if named else "o-"
    axes.errorbar(list(summaries), rates, np.abs(ends.T - rates), fmt=form, capsize=3, label=label)
    axes.set(xlabel="" if named else "agents", ylabel="success rate", ylim=(-0.03, 1.03))
    axes.margins(x=0.2 if named else 0.05)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    if label is not None:
        axes.legend()
    return axes


def _success_by_cost(found: Comparison, title: str | None, axes: Axes) -> Axes:
    ends = found.budgets[0], found.budgets[-1]
    fine = found.at(np.union1d(found.budgets, np.geomspace(*ends, _CURVE_POINTS)))
    rates, intervals = fine.success_rate, fine.success_interval
    for number, name in enumerate(rates):
        # The markers are staggered, so that those of two equal curves both show.
        marks: Any = {"marker": _MARKERS[number % len(_MARKERS)], "markersize": 4}
        marks["markevery"] = _MARKER_GAP * number / len(rates), _MARKER_GAP
        (line,) = axes.step(fine.budgets, rates[name], where="post", lw=1.2, label=name, **marks)
        band: Any = {"step": "post", "color": line.get_color(), "alpha": 0.18, "lw": 0}
        axes.fill_between(fine.budgets, *intervals[name], **band)
    axes.set(xlabel=f"cost, {cost_in_words(found.gradient_cost)}", xscale="log", xmargin=0)
    axes.set(ylabel="success rate", ylim=(-0.02, 1.02), axisbelow=True)
    # The axis begins shortly before the first success.
    has_risen = np.any(list(rates.values()), axis=0)
    axes.set_xlim(left=max(fine.budgets[has_risen.argmax()] / 2, ends[0]))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(color="0.92")

    place: Any = {"loc": "best"}
    if axes.figure.get_constrained_layout():  # Such a layout makes room under the axis.
        drop = _LEGEND_DROP * float(axes.xaxis.label.get_fontsize())
        below = axes.transAxes + ScaledTranslation(0, -drop / 72, axes.figure.dpi_scale_trans)
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
        place |= {"ncols": 2, "frameon": False}
    axes.legend(title=title, fontsize="small", **place)
    return axes


def _split_off_bottom(axes: Any) -> Axes:
    if (place := axes.get_subplotspec()) is None:
        return axes.inset_axes((0, -0.35, 1, 0.3), sharex=axes)
    parts = place.subgridspec(2, 1, height_ratios=(3, 1), hspace=0.05)
    axes.set_subplotspec(parts[0])
    return axes.figure.add_subplot(parts[1], sharex=axes)


def fit(fit: CurveFit, level: float = 0.95, *, ax: Axes | None = None) -> Axes:
    """The data of a `curve_fit`, its curve with a confidence band, and the residuals below them.

    With several predictors, or none, the points are shown in their order.

    Args:
        fit: One fit.
        level: That of the band, as in `CurveFit.band`.
        ax: The axes for the curve. They give up their lowest part to the residuals.

    Returns:
        The axes of the curve.

    Raises:
        ValueError: For a batch of fits.
        TypeError: If `fit` is no `CurveFit`.
    """
    if not isinstance(fit, CurveFit):
        raise TypeError(f"fit must be all that sbgd.curve_fit returns, got {type(fit).__name__}.")
    if np.ndim(fit.result.fun):
        raise ValueError("This plot shows one fit. Pick it: jax.tree.map(lambda a: a[0], fits).")
    xdata, ydata, sigma = fit._measurements()
    at_data = fit._curve(xdata, level)
    is_line = np.ndim(xdata) == 1 and np.shape(xdata) == ydata.shape
    points = places = np.asarray(xdata) if is_line else np.arange(at_data[0].size)
    curve = at_data
    if is_line:
        points = np.union1d(places, np.linspace(places.min(), places.max(), _CURVE_POINTS))
        try:
            curve = fit._curve(points, level)
        except (ValueError, TypeError, IndexError, AttributeError):
            curve = at_data
        if curve[0].shape != points.shape:  # The model has values at its data alone.
            points, curve = np.sort(places), [part[np.argsort(places)] for part in at_data]
    middle, low, high = map(np.ravel, curve)
    ydata = np.broadcast_to(ydata.ravel(), places.shape)

    axes = _axes(ax)
    below = _split_off_bottom(axes)
    dots: Any = {"fmt": "o", "markersize": 3, "color": "0.25", "elinewidth": 0.6}
    axes.errorbar(places, ydata, sigma, label="data", **dots)
    axes.plot(points, middle, color=_MARK, label="fit", zorder=3)
    axes.fill_between(
        points, low, high, color=_MARK, alpha=0.25, lw=0, label=f"{100 * level:g}% band"
    )
    axes.set(ylabel="y")
    axes.tick_params(labelbottom=False)
    axes.legend()
    below.axhline(0, color=_MARK, linewidth=1)
    below.errorbar(places, ydata - at_data[0].ravel(), sigma, **dots)
    below.set(xlabel="x" if is_line else "point", ylabel="data - fit")
    return axes
