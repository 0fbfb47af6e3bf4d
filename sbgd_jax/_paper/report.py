"""Measured cells as text, Markdown, CSV or JSON."""

import collections
import csv
import dataclasses
import io
import itertools
import json
from typing import Any

from sbgd_jax._experiments.statistics import aligned
from sbgd_jax._paper.cells import Cell
from sbgd_jax._paper.metrics import Measured, is_rate
from sbgd_jax._paper.store import FORMAT_VERSION, versions

_COLUMNS = {"7.4": "descent", "7.5": "q", "7.6": "q", "8.1": "d"}
_SYMBOLS = {"n_agents": "N", "shift": "B", "descent": "lambda"}
LEGEND = "Each cell: printed | ours +- standard error, then 'ok' if they agree and 'NO' if not."


def _markdown(rows: list[list[str]]) -> str:
    escaped = [[text.replace("|", "/") for text in row] for row in rows]
    escaped.insert(1, ["---"] * len(rows[0]))
    return "\n".join(f"| {' | '.join(row)} |" for row in escaped)


def _setting(cell: Cell, name: str) -> str:
    return f"{_SYMBOLS.get(name, name)}={getattr(cell.setup, name):g}"


def _labels(cell: Cell, column: str) -> list[str]:
    """All that tells the rows of a table apart."""
    setup = cell.setup
    if setup.method == "sbgd":
        method = f"SBGD(p={setup.p:g}" + (")" if column == "q" else f", q={setup.q:g})")
    elif setup.method == "gd_bt":
        method = "GD(BT)"
    else:
        method = f"{'GD' if setup.method == 'gd' else 'Adam'}({setup.initial_step:g})"
    return [setup.objective, _setting(cell, "shift"), method, cell.metric.replace("_", " ")]


def _entry(measured: Measured) -> str:
    paper, value, error = measured.cell.paper, measured.value, measured.standard_error
    if is_rate(measured.cell.metric):
        text = f"{paper:.1%} | {value:.1%} +- {100 * (error or 0):.1f}"
    else:
        text = f"{paper:.3g} | {value:.3g}" + ("" if error is None else f" +- {error:.2g}")
    return f"{text} {'ok' if measured.agrees else 'NO'}"


def _table(name: str, results: list[Measured]) -> tuple[str, list[list[str]]]:
    """The title, which holds what all cells share, and the rows."""
    column = _COLUMNS.get(name.rstrip("abc"), "n_agents")
    labels = [_labels(measured.cell, column) for measured in results]
    varies = [len(set(texts)) > 1 for texts in zip(*labels, strict=True)]
    grid: dict[str, dict[str, str]] = {}
    for measured, label in zip(results, labels, strict=True):
        head = _setting(measured.cell, column)
        if column == "d":
            head += ", " + _setting(measured.cell, "n_agents")
        grid.setdefault(", ".join(itertools.compress(label, varies)), {})[head] = _entry(measured)
    heads = list(dict.fromkeys(head for row in grid.values() for head in row))
    rows = [[label, *(row.get(head, "") for head in heads)] for label, row in grid.items()]

    first = results[0].cell
    shared = [text for text, differs in zip(labels[0], varies, strict=True) if not differs]
    shared += [_setting(first, "d")] * (column != "d")
    shared += [_setting(first, "n_agents")] * (column in ("q", "descent"))
    shared += [
        f"starts in [{first.setup.low:g}, {first.setup.high:g}]",
        f"{results[0].trials} trials",
    ]
    notes = sorted({note for measured in results for note in measured.cell.notes.split()})
    inferred = f" (inferred settings: {', '.join(notes)})" if notes else ""
    return f"Table {name}: {', '.join(shared)}{inferred}", [["", *heads], *rows]


def _totals(results: list[Measured]) -> dict[str, int]:
    scores = [measured.reference_z for measured in results if measured.reference_z is not None]
    return {
        "n_cells": len(results),
        "n_agreeing": sum(measured.agrees for measured in results),
        "n_with_reference": len(scores),
        "n_near_reference": sum(abs(score) <= 4 for score in scores),
    }


def _record(measured: Measured) -> dict[str, Any]:
    record = dataclasses.asdict(measured.cell)
    return {
        "table": record.pop("table"),
        **record.pop("setup"),
        **record,
        "ours": measured.value,
        "ours_se": measured.standard_error,
        "ours_trials": measured.trials,
        "agrees": measured.agrees,
        "reference_z": measured.reference_z,
    }


def _made_by(measured: Measured) -> str:
    return " ".join(f"{name}=={number}" for name, number in (measured.versions or {}).items())


def _makers(results: list[Measured]) -> str:
    """Which versions computed which cells."""
    groups: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for measured in results:
        groups[_made_by(measured)][measured.cell.table] += 1
    if len(groups) == 1:
        return f"Computed with {_made_by(results[0])}."
    lines = []
    for maker, tables in groups.items():
        cells = ", ".join(f"{count} of table {table}" for table, count in tables.items())
        lines.append(f"Computed with {maker}: {cells}.")
    return "\n".join(lines)


def render(results: list[Measured], form: str, seed: int) -> str:
    """The report, in the form "text", "markdown", "csv" or "json"."""
    totals = _totals(results)
    header = {"format_version": FORMAT_VERSION, "seed": seed}
    if form == "json":
        cells = [{**_record(measured), "versions": measured.versions} for measured in results]
        return json.dumps({**header, "versions": versions(), **totals, "cells": cells}, indent=1)
    if form == "csv":
        records = [
            {**_record(measured), **header, "versions": _made_by(measured)} for measured in results
        ]
        text = io.StringIO()
        writer = csv.DictWriter(text, list(records[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(records)
        return text.getvalue().rstrip()

    parts = [LEGEND if form == "text" else LEGEND.replace("|", "/")]
    for name, group in itertools.groupby(results, lambda measured: measured.cell.table):
        title, rows = _table(name, list(group))
        parts.append(
            f"{title}\n{aligned(rows)}" if form == "text" else f"### {title}\n\n{_markdown(rows)}"
        )
    summary = "{n_agreeing} of {n_cells} cells agree with the paper."
    if totals["n_with_reference"]:
        summary += (
            " {n_near_reference} of {n_with_reference} are within 4 standard errors of the"
            " scalar C reference."
        )
    return "\n\n".join([*parts, _makers(results), summary.format(**totals)])
