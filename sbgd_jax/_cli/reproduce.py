"""Recompute the paper's tables. After an interruption, the same command goes on."""

import argparse
import sys
from pathlib import Path

from sbgd_jax._cli import common
from sbgd_jax._paper import cells, report, runner
from sbgd_jax._paper.store import Store


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("tables", nargs="*", metavar="TABLE", help="from 2.1 to 8.8 (default: all)")
    add("--trials", type=common.at_least(2), help="trials per cell (default: the paper's)")
    add(
        "--as-printed",
        action="store_true",
        help="use the paper's stated settings, not the inferred ones",
    )
    add(
        "--format",
        choices=("text", "markdown", "csv", "json"),
        default="text",
        help="default: text",
    )
    add(
        "--json",
        dest="format",
        action="store_const",
        const="json",
        help="the same as --format json",
    )
    add(
        "--out",
        type=Path,
        default=Path("results"),
        metavar="FOLDER",
        help="where finished cells are saved (default: results)",
    )
    common.add_run_options(parser, precision=False)


def run(options: argparse.Namespace) -> None:
    chosen = cells.load(options.tables, options.as_printed)
    common.set_up_jax(options)
    options.out.mkdir(parents=True, exist_ok=True)
    store = Store(options.out, options.seed)
    experiments = runner.pending(chosen, options.trials, store)
    if saved := len(chosen) - sum(map(len, experiments.values())):
        print(f"{saved} of {len(chosen)} cells are already in {options.out}.", file=sys.stderr)
    total = sum(runner.effort(*experiment) for experiment in experiments)
    with common.progress_bar(total, "tables") as bar:
        runner.run_all(experiments, store, bar.update)
    results = [store.load(cell, options.trials or cell.trials) for cell in chosen]
    print(report.render([result for result in results if result], options.format, options.seed))
