"""The cells of the paper's tables, read from tables.csv."""

import csv
import dataclasses
from collections.abc import Sequence
from importlib import resources
from typing import Any

# What the paper's text says, for each setting that was inferred from its numbers instead.
_AS_PRINTED: dict[str, dict[str, Any]] = {
    "A": {"elimination": "deferred"},
    "B": {"descent": 0.2},
    "C": {"descent": 0.3},
    "D": {"metric": "mean_squared_distance"},
    "E": {"metric": "success"},
    "F": {"metric": "mean_distance"},
    "G": {"initial_step": 1.0},
    "H": {"objective": "rastrigin"},
}


@dataclasses.dataclass(frozen=True)
class Setup:
    """An experiment. A setting that its method lacks is None."""

    objective: str
    d: int
    shift: float
    low: float
    high: float
    method: str
    n_agents: int
    p: float | None
    q: float | None
    descent: float | None
    shrink: float | None
    initial_step: float
    tol_mass: float | None
    tol_merge: float | None
    tol_residual: float
    elimination: str | None
    max_steps: int


@dataclasses.dataclass(frozen=True)
class Cell:
    """One number of the paper. `reference` is from an independent scalar C program."""

    table: str
    setup: Setup
    metric: str
    trials: int
    paper: float
    reference: float | None
    reference_se: float | None
    reference_trials: int | None
    notes: str


def _parse(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text or None


def _cell(row: dict[str, str], as_printed: bool) -> Cell:
    values = {name: _parse(text) for name, text in row.items()}
    values.update(table=row["table"], notes=row["notes"])
    for name in ("d", "n_agents", "max_steps", "trials", "reference_trials"):
        values[name] = values[name] and int(values[name])
    if as_printed and row["notes"]:
        for note in row["notes"].split():
            values.update(_AS_PRINTED[note])
        values.update(reference=None, reference_se=None, reference_trials=None, notes="")
    setup = Setup(**{field.name: values.pop(field.name) for field in dataclasses.fields(Setup)})
    return Cell(setup=setup, **values)


def load(tables: Sequence[str] = (), as_printed: bool = False) -> list[Cell]:
    """The cells of some tables, or of all. "7.5" stands for both 7.5a and 7.5b."""
    lines = resources.files(__package__).joinpath("tables.csv").read_text("utf-8").splitlines()
    cells = [_cell(row, as_printed) for row in csv.DictReader(lines)]

    def names(cell: Cell) -> set[str]:
        return {cell.table, cell.table.rstrip("abc")}

    for table in tables:
        if not any(table in names(cell) for cell in cells):
            known = ", ".join(dict.fromkeys(cell.table for cell in cells))
            raise ValueError(f"The paper has no table {table!r}; its tables are {known}.")
    return [cell for cell in cells if not tables or names(cell) & set(tables)]
