"""Run a Monte Carlo experiment, with several methods on the same starts."""

import argparse
import dataclasses
import re
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sbgd_jax._api.swarms import monte_carlo
from sbgd_jax._cli import common, hosts, objective
from sbgd_jax._experiments import named
from sbgd_jax._experiments.statistics import (
    SUCCESS_RADIUS,
    Estimate,
    Summary,
    summarize,
    with_error,
)
from sbgd_jax._paper.report import aligned
from sbgd_jax._results.results import Result
from sbgd_jax._results.status import SUCCESSES, Status
from sbgd_jax._swarm.method import HOW_TO_DECLARE, Method
from sbgd_jax._swarm.methods.sbgd import SBGD

_CHOICES = {**SBGD.choices(), "direction": ("gradient", "random")}
_SETTINGS = [*SBGD.numbers(), "learning_rate", *_CHOICES, "respawn"]
_HEAD = ["method", "success", "95% interval", "distance", "loss", "iterations", "values", "seconds"]


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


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
    add("--max-steps", type=common.at_least(0), default=1000, help="default: 1000")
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
    add("--json", action="store_true", help="print one JSON object")
    add(
        "--plot",
        nargs="?",
        const=Path("trials.png"),
        type=Path,
        metavar="FILE",
        help="draw the experiment (default file: trials.png)",
    )

    add = parser.add_argument_group(
        "methods (each setting applies to those that have it)"
    ).add_argument
    add(
        "--method",
        nargs="+",
        action="extend",
        metavar="NAME[:SETTING=VALUE,...]",
        help=f"any of {', '.join(named.METHODS)}, another algorithm of evosax, or file.py:Class "
        "for a method of your own, as in: sbgd:p=2 adam mine.py:Mine:rate=0.5 (default: sbgd)",
    )
    for name in SBGD.numbers():
        add(_flag(name), type=float, help=f"default: {getattr(SBGD, name):g}")
    add("--learning-rate", type=float, help=f"default: {named.DEFAULT_LEARNING_RATE}")
    for name, choices in _CHOICES.items():
        add(_flag(name), choices=choices, help=f"default: {choices[0]}")
    add("--respawn", action="store_const", const=True, help="redraw eliminated agents")
    common.add_run_options(parser)
    hosts.add_options(parser)


def _value(name: str, text: str, default: object) -> Any:
    """A setting from its text, of the type that its default has."""
    if isinstance(default, str):
        return text
    try:
        if isinstance(default, bool):
            return {"true": True, "false": False}[text]
        return int(text) if isinstance(default, int) else float(text)
    except (KeyError, ValueError):
        wanted = {bool: "true or false", int: "a whole number"}.get(type(default), "a number")
        raise ValueError(f"{name} must be {wanted}, got {text!r}.") from None


def _kind(label: str) -> tuple[str, str | type[Method], str]:
    """The name in a label, what it stands for, and the text of its settings."""
    if not (own := re.fullmatch(r"(.+\.py):(\w+):?(.*)", label)):
        name, _, rest = label.partition(":")
        name = name.lower().replace("-", "_")
        return name, name, rest
    with common.chatter_to_stderr():
        kind = objective.names_in(own[1]).get(own[2])
    if not (isinstance(kind, type) and issubclass(kind, Method)):
        raise ValueError(f"{own[1]} defines no subclass of sbgd.Method that is called {own[2]!r}.")
    return own[2], kind, own[3]


def _methods(options: argparse.Namespace) -> dict[str, tuple[Method, dict[str, Any]]]:
    """Each method under the label that the user typed, with the settings that were given."""
    shared = {name: vars(options)[name] for name in _SETTINGS if vars(options)[name] is not None}
    methods = {}
    for label in options.method or ["sbgd"]:
        name, kind, rest = _kind(label)
        known = named.defaults(kind)
        settings = {setting: value for setting, value in shared.items() if setting in known}
        for pair in filter(None, rest.split(",")):
            setting, _, text = pair.partition("=")
            setting = setting.replace("-", "_")
            if setting not in known:
                hint = f" {HOW_TO_DECLARE}" * (kind != name)
                raise ValueError(
                    f"{name} has no setting {setting!r}; it has {', '.join(known)}.{hint}"
                )
            settings[setting] = _value(setting, text, known[setting])
        methods[label] = named.method(kind, settings), settings
    for setting in shared:
        if not any(setting in settings for _, settings in methods.values()):
            raise ValueError(f"{_flag(setting)} is not a setting of {' or '.join(methods)}.")
    return methods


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


def _statuses(result: Result) -> dict[Status, int]:
    codes, counts = np.unique(result.status, return_counts=True)
    return {Status(code): int(count) for code, count in zip(codes, counts, strict=True)}


def _record(summary: Summary, result: Result) -> dict[str, Any]:
    fields = {field.name: getattr(summary, field.name) for field in dataclasses.fields(summary)}
    record = {name: v._asdict() if isinstance(v, Estimate) else v for name, v in fields.items()}
    return {**record, "statuses": {status.name: n for status, n in _statuses(result).items()}}


def run(options: argparse.Namespace) -> None:
    if not options.radius >= 0:
        raise ValueError(f"--radius must be zero or positive, got {options.radius}.")
    if options.plot:
        from sbgd_jax._cli.drawing import check_path, draw_experiment

        check_path(options.plot)
    common.set_up_jax(options)
    devices = hosts.join(options)
    methods = _methods(options)  # A user's file, or evosax, may start JAX.
    fun, dim = objective.load(options, options.minimizer)
    minimizer = getattr(fun, "minimizer", None)
    if options.minimizer is not None:
        minimizer = objective.vector(options.minimizer, dim, "--minimizer")
    low, high = (np.full(dim, end) for end in options.box)
    bounds = (low, high) if options.bounded else None
    fun = objective.usable(fun, objective.domain_of(low / 2 + high / 2, high / 2 - low / 2, bounds))
    silent = jax.process_index() > 0

    results, seconds = {}, {}
    with common.chatter_to_stderr():
        for label, (method, _) in methods.items():
            start = time.perf_counter()
            result = monte_carlo(
                fun,
                low,
                high,
                key=options.seed,
                n_trials=options.trials,
                n_agents=options.agents,
                method=method,
                bounds=bounds,
                max_steps=options.max_steps,
                devices=devices,
            )
            results[label] = jax.device_get(result)
            seconds[label] = time.perf_counter() - start
    if silent:
        return

    goal = "the best point found" if minimizer is None else "the minimizer"
    point = _best_found(results) if minimizer is None else np.asarray(minimizer)
    summaries = {
        label: summarize(results[label], point, radius=options.radius) for label in methods
    }
    shift = f", shift {options.shift:g}" if options.shift else ""
    title = (
        f"{options.objective}, d = {dim}{shift}: {options.trials:,} trials of {options.agents} "
        f"agents from [{low[0]:g}, {high[0]:g}], {options.precision}, seed {options.seed}"
    )
    if options.json:
        records = [
            {"method": label, "settings": methods[label][1], "seconds": seconds[label]}
            | _record(summaries[label], results[label])
            for label in methods
        ]
        names = "objective shift offset agents box bounded max_steps radius seed precision"
        setup = {name: getattr(options, name) for name in names.split()}
        setup.update(dim=dim, minimizer=point.tolist(), minimizer_known=minimizer is not None)
        common.print_json({**setup, **records[0], "methods": records})
    else:
        print(title + "\n")
        print(
            aligned([_HEAD, *(_row(label, summaries[label], seconds[label]) for label in methods)])
        )
        where = common.short(point)
        print(f"\nSuccess: within {options.radius:g} of {goal}, {where}, in every coordinate.")
        print("Figures are means per trial +- standard error; seconds include compilation.")
        for label, result in results.items():
            for status, count in _statuses(result).items():
                if status not in SUCCESSES:
                    print(f"{label}, {count:,} trial(s): {status.message}")
    if options.plot:
        with common.chatter_to_stderr():
            draw_experiment(options.plot, title, fun, options.box, point, results, summaries)
