"""How often SBQN succeeds: on tasks and BBOB at equal budgets, and by its own stop rule."""

import argparse
import ast
import sys
from typing import Any, TypeAlias

import jax
import numpy as np
from scipy.optimize import Bounds

import sbgd_jax as sbgd
from benchmarks.scoreboard.groups import HALVES, catalogue
from benchmarks.scoreboard.measure import measure
from benchmarks.scoreboard.runs import all_stored
from benchmarks.scoreboard.scores import MEASURES, change, scored, total
from benchmarks.tasks import TASKS, Task
from benchmarks.timing import alone, as_they_finish, machine, one_per_core, print_head, print_row

Methods: TypeAlias = dict[str, sbgd.Method | None]  # None is the default of `minimize`.
_TARGETS = np.logspace(2, -8, 51)  # Above the minimum, as in COCO.
_GROUPS = "cutest-unconstrained", "cutest-bounded", "known-minima"
_DEFAULT = "default minimize"


def share(solved: np.ndarray) -> str:
    """The share of the runs that have succeeded, with its 95% interval."""
    low, high = sbgd.wilson_interval(int(solved.sum()), len(solved))
    return f"{solved.mean():.0%} ({low:.0%} to {high:.0%})"


def _values(task: Task, methods: Methods, count: int) -> dict[str, np.ndarray]:
    """The least value that each method finds on each of so many instances."""
    keys, draws = (jax.random.split(jax.random.key(seed), count) for seed in (11, 12))
    instances, bounds = jax.jit(jax.vmap(task.draw))(draws), Bounds(task.low, task.high)

    def solve(method: sbgd.Method | None, key: jax.Array, instance: Any) -> jax.Array:
        options = {"key": key, "args": (instance,), "bounds": bounds, "max_evals": task.budget}
        return sbgd.minimize(task.fun, task.middle, method=method, **options).fun

    run = jax.jit(jax.vmap(solve, (None, 0, 0)))
    return {label: np.asarray(run(method, keys, instances)) for label, method in methods.items()}


def _task_row(name: str, methods: Methods, count: int) -> list[Any]:
    task = TASKS[name]()
    values = _values(task, methods, count)
    least = np.min(list(values.values()), axis=0) if task.least is None else task.least
    cells = [share(own <= least + task.tolerance(least)) for own in values.values()]
    return [name, len(task.low), task.budget, *cells]


def tasks(methods: Methods, options: argparse.Namespace) -> None:
    print_head(f"Solved, of {options.instances} instances", "task", "d", "budget", *methods)
    for row in one_per_core(_task_row, [(name, methods, options.instances) for name in TASKS]):
        print_row(*row)


def _bbob_scores(place: int, methods: Methods, count: int) -> np.ndarray:
    import bbobax

    source = list(bbobax.BBOB_PROBLEMS.values())[place](num_dims=10)

    def fun(x: jax.Array, instance: Any) -> jax.Array:
        return source.evaluate(jax.random.key(0), x, instance).fitness

    task = Task(fun, source.sample, np.full(10, -5.0), np.full(10, 5.0), 10_000, 0.0)
    values = np.array(list(_values(task, methods, count).values()))
    return np.mean(values[..., None] <= _TARGETS, axis=-1)


def bbob(methods: Methods, options: argparse.Namespace) -> None:
    """The default method is left out, since it has a large program for each function."""
    methods = {label: method for label, method in methods.items() if method is not None}
    cases = enumerate(catalogue()["bbob-10"].cases)
    jobs = [(place, methods, 40) for place, case in cases if options.half in (None, case.half)]
    scores = np.mean(list(one_per_core(_bbob_scores, jobs)), axis=0)
    print_head("BBOB in 10 dimensions, 10,000 evaluations", "method", "share of targets")
    for label, own in zip(methods, scores, strict=True):
        print_row(label, f"{own.mean():.3f} +- {1.96 * own.std(ddof=1) / len(own) ** 0.5:.3f}")


def scoreboard(methods: Methods, options: argparse.Namespace) -> None:
    wanted = [(label, seed) for label in methods for seed in range(2)]
    columns = "solved", "gain over the last row", "false successes", "false failures", "evaluations"
    print_head("By their own stop rules", "group", "runs", "method", *columns)
    for name in options.groups:
        group = catalogue()[name]
        jobs = [
            (name, group, c, wanted, methods) for c in group.cases if options.half in (None, c.half)
        ]
        runs = [run for some in as_they_finish(measure, jobs) for run in some]
        scores = scored(runs, catalogue(), all_stored())
        by_method = [[score for score in scores if score.run.solver == label] for label in methods]
        for label, own in zip(methods, by_method, strict=True):
            gain = change(MEASURES["solved"], own, by_method[-1])
            false = (
                int(total(MEASURES[f"false {kind}"], own)) for kind in ("successes", "failures")
            )
            solved = f"{total(MEASURES['solved'], own):.2f}", f"{gain.size:+.2f} +- {gain.luck:.2f}"
            print_row(
                name, len(own), label, *solved, *false, round(total(MEASURES["to stop"], own))
            )
        for score in scores:
            is_notable = score.run.refuted or (options.problems and not score.is_solved)
            if is_notable and score.run.solver != _DEFAULT:
                print(score.run, file=sys.stderr)


PARTS = {"tasks": tasks, "bbob": bbob, "scoreboard": scoreboard}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add("--groups", nargs="+", choices=_GROUPS, default=_GROUPS, help="of the scoreboard")
    add("--half", choices=HALVES, help="only this half of BBOB and of the scoreboard's groups")
    add("--instances", type=int, default=100, help="of each task")
    add("--settings", nargs="*", default=["shedding=0"], help="variants, such as restarts=400")
    add("--no-default", action="store_true", help="leave out the default method of minimize")
    add("--problems", action="store_true", help="list the scoreboard's runs that SBQN has missed")
    options = parser.parse_args()
    methods: Methods = {"SBQN": sbgd.SBQN()}
    for name, _, value in (setting.partition("=") for setting in options.settings):
        methods[f"SBQN, {name}={value}"] = sbgd.SBQN(**{name: ast.literal_eval(value)})
    methods |= {} if options.no_default else {_DEFAULT: None}
    print(alone(machine))
    for part in options.parts:
        PARTS[part](methods, options)


if __name__ == "__main__":
    main()
