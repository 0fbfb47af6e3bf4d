"""The scoreboard's tables, in Markdown, and its picture."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path

import numpy as np

from benchmarks.scoreboard.runs import RAISED
from benchmarks.scoreboard.scores import MEASURES, Change, Measure, Score, change, total
from benchmarks.timing import print_head, print_row

_NOTHING = "-"
_DEARER = math.log(3)  # A problem is named for its cost if that has grown by this much.


def _by(key: Callable[[Score], Hashable], scores: Iterable[Score]) -> dict[Hashable, list[Score]]:
    parts: dict[Hashable, list[Score]] = {}
    for score in scores:
        parts.setdefault(key(score), []).append(score)
    return parts


def _figure(measure: Measure, value: float) -> str:
    if math.isnan(value):
        return _NOTHING
    return f"{value:.2f}" if measure.kind == "share" else f"{value:,.0f}"


def print_table(title: str, scores: Sequence[Score], each_problem: bool) -> None:
    """A row for each group, or each problem, and solver."""

    def row_of(score: Score) -> tuple[str, str]:
        run = score.run
        return f"{run.group}: {run.problem}" if each_problem else run.group, run.solver

    print_head(title, "problems", "solver", "runs", *MEASURES)
    for row, part in _by(row_of, scores).items():
        print_row(*row, len(part), *(_figure(m, total(m, part)) for m in MEASURES.values()))


def _change_cell(measure: Measure, found: Change | None) -> str:
    if found is None:
        return _NOTHING
    if found.size == 0:
        return "same"
    size, luck = found.size, found.luck
    if measure.kind == "cost":
        ratio, low, high = np.exp([size, size - luck, size + luck])
        text = f"x{ratio:.2f} ({low:.2f} to {high:.2f})"
    else:
        text = (
            f"{size:+.3f} ± {luck:.3f}" if measure.kind == "share" else f"{size:+.0f} ± {luck:.1f}"
        )
    if abs(size) <= luck:
        return text
    return text + (" gain" if measure.better * size > 0 else " LOSS")


def _worse_problems(measure: Measure, found: Change) -> list[str]:
    if measure.kind != "cost":
        return [f"{name} ({old:.2g} to {new:.2g})" for name, (old, new) in found.worse.items()]
    return [
        f"{name} ({math.exp(old):,.0f} to {math.exp(new):,.0f})"
        for name, (old, new) in found.worse.items()
        if new - old > _DEARER
    ]


def print_changes(title: str, new: Sequence[Score], old: Sequence[Score]) -> None:
    """Each group's change with its 95% interval, and then the problems that got worse."""
    old_parts, lines = _by(lambda score: score.run.group, old), []
    print_head(title, "problems", *MEASURES)
    for group, part in _by(lambda score: score.run.group, new).items():
        cells = []
        for name, measure in MEASURES.items():
            found = change(measure, part, old_parts.get(group, []))
            cells.append(_change_cell(measure, found))
            if found and (problems := _worse_problems(measure, found)):
                lines.append(f"- {group}, {name}: {', '.join(problems)}")
        print_row(group, *cells)
    print(
        "\nWorse, as means over the seeds:\n" if lines else "\nNo problem got worse.",
        *lines,
        sep="\n",
    )


def print_faults(scores: Sequence[Score]) -> None:
    """Name the runs that gave a wrong answer as right, or none at all."""
    faults: dict[str, Callable[[Score], bool]] = {
        "False successes": lambda score: score.run.refuted,
        "Wrong sensitivities": lambda score: score.run.sensitivity == "wrong",
    }
    for title, has_fault in faults.items():
        if names := {f"{s.run.problem} ({s.run.group})": None for s in scores if has_fault(s)}:
            print(f"\n{title}: {', '.join(names)}")
    for run in (score.run for score in scores if score.run.status.startswith(RAISED)):
        print(f"\n{run.problem} ({run.group}), seed {run.seed}: {run.status}")


def draw_profiles(path: Path, title: str, scores: Sequence[Score]) -> None:
    """Data profiles (Moré and Wild, 2009): the share of targets against the evaluations."""
    from matplotlib.figure import Figure

    groups = _by(lambda score: score.run.group, scores)
    columns = min(len(groups), 4)
    rows = math.ceil(len(groups) / columns)
    figure = Figure(figsize=(max(3.4 * columns, 7), 2.6 * rows + 1), layout="constrained")
    solvers = list(_by(lambda score: score.run.solver, scores))
    lines = {}
    for place, (group, part) in enumerate(groups.items(), 1):
        axes = figure.add_subplot(
            rows, columns, place, xscale="log", ylim=(-0.03, 1.03), title=group
        )
        for solver, own in _by(lambda score: score.run.solver, part).items():
            # A curve ends where the solver's longest run did.
            counts = np.geomspace(1, max(2, *(score.run.evaluations for score in own)), 200)
            shares = [np.mean([score.share(round(count)) for score in own]) for count in counts]
            (lines[solver],) = axes.plot(counts, shares, color=f"C{solvers.index(solver)}")
        axes.grid(alpha=0.3)
    figure.supxlabel("evaluations")
    figure.supylabel("share solved")
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=3, title=title)
    figure.savefig(path, dpi=100)
