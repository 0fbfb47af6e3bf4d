"""Run a Monte Carlo experiment, with several methods on the same starts."""

import argparse
import dataclasses
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from sbgd_jax._api.swarms import monte_carlo
from sbgd_jax._cli import common, hosts, methods, objective
from sbgd_jax._cli.methods import Entry
from sbgd_jax._experiments.compare import compare
from sbgd_jax._experiments.comparison import Comparison
from sbgd_jax._experiments.statistics import (
    SUCCESS_RADIUS,
    Estimate,
    Summary,
    aligned,
    summarize,
    with_error,
)
from sbgd_jax._results.results import Result
from sbgd_jax._results.status import SUCCESSES, Status

_MAX_STEPS = 1000
_RATES = ("success_rate", "success_low", "success_high")
_HEAD = ["method", "success", "95% interval", "distance", "loss", "iterations", "values", "seconds"]


def add_options(parser: argparse.ArgumentParser) -> None:
    objective.add_options(parser)
    add = parser.add_argument
    add("--agents", type=common.at_least(1), default=50, help="N, agents per trial (default: 50)")
    add("--trials", type=common.at_least(1), default=1000, help="m, trials (default: 1000)")
    add(
        "--box",
        type=float,
        nargs=2,
        default=(-3.0, 3.0),
        metavar=("LOW", "HIGH"),
        help="the start box (default: -3 3)",
    )
    add("--bounded", action="store_true", help="keep the agents within the start box")
    add("--max-steps", type=common.at_least(0), help=f"default: {_MAX_STEPS}, or with --budget any")
    add(
        "--minimizer",
        type=float,
        nargs="+",
        metavar="X",
        help="where your function is least (default: the best point found)",
    )
    add(
        "--radius",
        type=float,
        default=SUCCESS_RADIUS,
        help="success is this near the minimizer in every coordinate (default: %(default)s)",
    )
    form = parser.add_mutually_exclusive_group().add_argument
    form("--json", action="store_true", help="print one JSON object")
    form("--csv", action="store_true", help="print a row for each method, and for each budget")
    add(
        "--plot",
        nargs="?",
        const=Path("trials.png"),
        type=Path,
        metavar="FILE",
        help="draw the experiment (default file: trials.png)",
    )

    add = parser.add_argument_group("comparing at equal cost").add_argument
    add(
        "--budget",
        type=float,
        nargs="+",
        metavar="COST",
        help="give the success within each cost up to this, or within each of several",
    )
    add("--gradient-cost", type=float, help="a gradient costs so many values (default: 1)")
    add("--target", type=float, help="success is reaching this value, and not the minimizer")
    methods.add_options(parser)
    common.add_run_options(parser)
    hosts.add_options(parser)


def _best_found(results: dict[str, Result]) -> np.ndarray:
    best = min(results.values(), key=lambda result: np.min(result.fun))
    if not np.isfinite(np.min(best.fun)):
        raise ValueError(f"{best.message[0]} Check the function and --box.")
    return best.x[np.argmin(best.fun)]


def _row(label: str, summary: Summary, seconds: float) -> list[str]:
    assert summary.success_interval is not None and summary.distance is not None
    return [
        label,
        f"{summary.success_rate:.1%}",
        "{:.1%} to {:.1%}".format(*summary.success_interval),
        with_error(summary.distance),
        with_error(summary.loss),
        f"{summary.nit.mean:.1f}",
        f"{summary.nfev.mean:,.0f}",
        f"{seconds:.1f}",
    ]


def _line(label: str, summary: Summary) -> dict[str, Any]:
    """A row of CSV."""
    assert summary.success_interval is not None
    line = {"method": label, "n_trials": summary.n_trials}
    line |= zip(_RATES, (summary.success_rate, *summary.success_interval), strict=True)
    for name, value in vars(summary).items():
        if isinstance(value, Estimate):
            line |= {name: value.mean, f"{name}_se": value.standard_error}
    return line


def _statuses(result: Result) -> dict[Status, int]:
    codes, counts = np.unique(result.status, return_counts=True)
    return {Status(code): int(count) for code, count in zip(codes, counts, strict=True)}


def _record(summary: Summary, result: Result) -> dict[str, Any]:
    fields = {field.name: getattr(summary, field.name) for field in dataclasses.fields(summary)}
    record = {name: v._asdict() if isinstance(v, Estimate) else v for name, v in fields.items()}
    return {**record, "statuses": {status.name: n for status, n in _statuses(result).items()}}


class _Setup(NamedTuple):
    """What all the methods of an experiment share."""

    fun: Callable[..., Any]
    low: np.ndarray
    high: np.ndarray
    minimizer: np.ndarray | None
    options: dict[str, Any]  # Of `monte_carlo` and `compare` alike.
    title: str


def run(options: argparse.Namespace) -> None:
    if not options.radius >= 0:
        raise ValueError(f"--radius must be zero or positive, got {options.radius}.")
    if options.budget is None and (options.target, options.gradient_cost) != (None, None):
        raise ValueError("--target and --gradient-cost belong to a comparison: add --budget.")
    if options.plot:
        from sbgd_jax._cli.drawing import check_path

        check_path(options.plot)
    common.set_up_jax(options)
    devices = hosts.join(options)
    entries = methods.chosen(options)  # A user's file, or evosax, may start JAX.
    experiment = _to_their_ends if options.budget is None else _at_equal_cost
    experiment(options, _setup(options, entries, devices), entries)


def _setup(options: argparse.Namespace, entries: dict[str, Entry], devices: Any) -> _Setup:
    fun, dim = objective.load(options, options.minimizer)
    minimizer = getattr(fun, "minimizer", None)
    if options.minimizer is not None:
        minimizer = objective.vector(options.minimizer, dim, "--minimizer")
    low, high = (np.full(dim, end) for end in options.box)
    bounds = (low, high) if options.bounded else None
    fun = objective.usable(fun, objective.domain_of(low / 2 + high / 2, high / 2 - low / 2, bounds))
    shared = {"key": options.seed, "n_trials": options.trials, "bounds": bounds, "devices": devices}
    shift = f", shift {options.shift:g}" if options.shift else ""
    sizes = " or ".join(map(str, sorted({entry.n_agents for entry in entries.values()})))
    title = (
        f"{options.objective}, d = {dim}{shift}: {options.trials:,} trials of {sizes} "
        f"agents from [{low[0]:g}, {high[0]:g}], {options.precision}, seed {options.seed}"
    )
    return _Setup(fun, low, high, minimizer, shared, title)


def _described(options: argparse.Namespace, setup: _Setup) -> dict[str, Any]:
    """The experiment, for JSON."""
    names = "objective shift offset agents box bounded max_steps radius seed precision"
    return {name: getattr(options, name) for name in names.split()} | {"dim": len(setup.low)}


def _to_their_ends(options: argparse.Namespace, setup: _Setup, entries: dict[str, Entry]) -> None:
    """Each method runs until its own rule stops it, at whatever cost."""
    options.max_steps = _MAX_STEPS if options.max_steps is None else options.max_steps
    results, seconds = {}, {}
    with common.chatter_to_stderr():
        for label, (method, _, n_agents) in entries.items():
            own: Any = {"method": method, "n_agents": n_agents, "max_steps": options.max_steps}
            start = time.perf_counter()
            results[label] = jax.device_get(
                monte_carlo(setup.fun, setup.low, setup.high, **own, **setup.options)
            )
            seconds[label] = time.perf_counter() - start
    if jax.process_index() > 0:
        return

    known = setup.minimizer is not None
    point = np.asarray(setup.minimizer) if known else _best_found(results)
    summaries = {
        label: summarize(results[label], point, radius=options.radius) for label in entries
    }
    if options.json:
        records = [
            {"method": label, "settings": entries[label].settings, "seconds": seconds[label]}
            | _record(summaries[label], results[label])
            for label in entries
        ]
        goal = {"minimizer": point.tolist(), "minimizer_known": known}
        common.print_json({**_described(options, setup), **goal, **records[0], "methods": records})
    elif options.csv:
        common.print_csv([_line(label, summaries[label]) for label in entries])
    else:
        rows = [_row(label, summaries[label], seconds[label]) for label in entries]
        print(f"{setup.title}\n\n{aligned([_HEAD, *rows])}\n")
        print(_near(options.radius, "the minimizer" if known else "the best point found", point))
        print("Figures are means per trial +- standard error; seconds include compilation.")
        for label, result in results.items():
            for status, count in _statuses(result).items():
                if status not in SUCCESSES:
                    print(f"{label}, {count:,} trial(s): {status.message}")
    if options.plot:
        from sbgd_jax._cli.drawing import draw_experiment

        with common.chatter_to_stderr():
            draw_experiment(
                options.plot, setup.title, setup.fun, options.box, point, results, summaries
            )


def _at_equal_cost(options: argparse.Namespace, setup: _Setup, entries: dict[str, Entry]) -> None:
    """Each method runs until it succeeds, rests, or has spent the budget."""
    if options.target is None and setup.minimizer is None:
        raise ValueError("With --budget, say what a success is: give --minimizer or --target.")
    if options.target is not None and options.minimizer is not None:
        raise ValueError("Give just one of --minimizer and --target.")
    point = None if options.target is not None else np.asarray(setup.minimizer)
    given = {name: vars(options)[name] for name in ("gradient_cost", "max_steps", "target")}
    with common.chatter_to_stderr():
        found = compare(
            setup.fun,
            setup.low,
            setup.high,
            {label: entry.method for label, entry in entries.items()},
            n_agents={label: entry.n_agents for label, entry in entries.items()},
            budget=options.budget if len(options.budget) > 1 else options.budget[0],
            minimizer=point,
            radius=options.radius,
            **{name: value for name, value in given.items() if value is not None},
            **setup.options,
        )
    if jax.process_index() > 0:
        return

    curves = {label: _curve(found, label) for label in entries}
    if options.json:
        records = [
            {"method": label, "settings": entry.settings, "agents": entry.n_agents}
            | {"expected_cost": found.expected_cost[label]._asdict(), **curves[label]}
            for label, entry in entries.items()
        ]
        goal = {"minimizer": None if point is None else point.tolist(), "target": options.target}
        costs = {"gradient_cost": found.gradient_cost, "budgets": found.budgets.tolist()}
        whole = {"n_trials": options.trials, **goal, **costs, "methods": records}
        common.print_json(_described(options, setup) | whole)
    elif options.csv:
        expected = [found.at(budget).expected_cost for budget in found.budgets]
        common.print_csv(
            [
                {"method": label, "n_trials": options.trials, "budget": budget}
                | {name: column[row] for name, column in curve.items()}
                | dict(
                    zip(("expected_cost", "expected_cost_se"), expected[row][label], strict=True)
                )
                for label, curve in curves.items()
                for row, budget in enumerate(found.budgets.tolist())
            ]
        )
    else:
        print(f"{setup.title}\n\n{found}")
        if point is None:
            print(f"Success: a value of {options.target:g} or less.")
        else:
            print(_near(options.radius, "the minimizer", point))
    if options.plot:
        from sbgd_jax._cli.drawing import draw_comparison

        with common.chatter_to_stderr():
            draw_comparison(options.plot, setup.title, found)


def _curve(found: Comparison, label: str) -> dict[str, list[float]]:
    columns = np.array([found.success_rate[label], *found.success_interval[label]]).tolist()
    return dict(zip(_RATES, columns, strict=True))


def _near(radius: float, goal: str, point: np.ndarray) -> str:
    return f"Success: within {radius:g} of {goal}, {common.short(point)}, in every coordinate."
