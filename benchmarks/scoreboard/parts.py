"""What each part of the search contributes, and the effect of halving and doubling its numbers.

Unlike the rest of the scoreboard, this reaches into private modules of sbgd_jax.
"""

import argparse
import contextlib
import dataclasses
import math
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

from benchmarks.scoreboard.groups import Case, catalogue
from benchmarks.scoreboard.measure import measure
from benchmarks.scoreboard.runs import OURS, Run, all_stored
from benchmarks.scoreboard.scores import MEASURES, Score, change, scored, total
from benchmarks.timing import as_they_finish, print_head, print_row
from sbgd_jax._search import plan

# Each key is a field of the search's `Plan`, or a constant with its module in sbgd_jax.
Settings = dict[str, Any]
_AS_IT_IS, _FACTORS = "nothing", (0.5, 2)

_WITHOUT: dict[str, Settings] = {
    "screening": {"candidates": 1},
    "any hops": {"_search.descents.FRESH_SHARE": 1.0},
    "hops of a few coordinates": {"_search.descents.SHAKE_SHARE": 1.0},
    "hops of all coordinates": {"_search.descents.SHAKE_SHARE": 0.0},
    "the log scale": {"_search.space.DECADE": 1e30},
    "shedding mass": {"_search.descents.LEAST_MASS": -1.0},
    "the evolution strategy": {"evolves": False},
}
_WITHOUT["any of these"] = {key: value for one in _WITHOUT.values() for key, value in one.items()}


class Study(NamedTuple):
    """Problems, and the numbers that matter on them, by module."""

    cases: list[tuple[str, Case]]
    numbers: dict[str, str]
    without: dict[str, Settings]

    @property
    def constants(self) -> list[str]:
        return [f"{module}.{one}" for module, all in self.numbers.items() for one in all.split()]


def _named(group: str, *names: str) -> list[tuple[str, Case]]:
    return [(group, case) for case in catalogue()[group].cases if case.name in names]


def _sample(group: str, count: int) -> list[tuple[str, Case]]:
    return [(group, case) for case in catalogue()[group]._replace(quick=count).quick_cases()]


STUDIES = {
    "search": Study(
        _named("landscapes", "LennardJones13")
        + _named("everyday", "ripples", "decays", "orbit")
        + _named("cutest-bounded", "HS2")
        + _named("bbob-10", "f3 d10", "f15 d10", "f18 d10"),
        {
            "_search.descents": "FRESH_SHARE SHAKE_SHARE SHORTEST_HOP LONGEST_HOP STALL LOG_SHARE "
            "SLOW LEAST_MASS",
            "_search.loop": "FAVOUR HEAD_START FREE_SHARE",
            "_search.evolution": "STAGNATION",
            "_search.plan": "CANDIDATES FIRST_STEP PATIENCE CHEAP",
            "_search.minima": "DISCOUNT",
        },
        _WITHOUT,
    ),
    "descent": Study(
        _sample("known-minima", 30),
        {
            "_local.bfgs": "OPTIMISM CLEAR_RISE",
            "_local.inverse_hessian": "GROWTH",
            "_local.line_search": "SHORTEST",
            "_local.geometry": "ROUNDINGS SAME_POINT",
            "_local.verify": "BESIDE FAR _FINER _ZOOM _PATIENCE",
            "_search.state": "NEAR",
            "_search.loop": "FIRST_TEST",
        },
        {},
    ),
    "constraints": Study(
        _sample("cutest-constrained", 10),
        {
            "_local.sqp": "ELASTIC HOPELESS MOST_RESETS",
            "_search.plan": "FIRST_SQP_STEP",
        },
        {},
    ),
}


def value_of(constant: str) -> Any:
    module, name = constant.rsplit(".", 1)
    return getattr(sys.modules[f"sbgd_jax.{module}"], name)


def _scaled(constant: str, factor: float) -> Settings:
    value = value_of(constant)
    # The discount is a chance, so its odds are what can be doubled.
    if constant.endswith(".DISCOUNT"):
        return {constant: factor * value / (factor * value + 1 - value)}
    return {constant: type(value)(factor * value)}


@contextlib.contextmanager
def changed(settings: Settings) -> Iterator[None]:
    """An eager search with these settings. It stays in NumPy, since compiled loops are kept."""
    fields = {key: value for key, value in settings.items() if "." not in key}
    modules = [module for name, module in sys.modules.items() if name.startswith("sbgd_jax.")]
    choose = plan.choose

    def changed_plan(*args: Any, **options: Any) -> plan.Plan:
        return dataclasses.replace(choose(*args, **options), compile_at=math.inf, **fields)

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(plan, "choose", changed_plan))
        for constant in settings.keys() - fields.keys():
            name, old = constant.rsplit(".", 1)[1], value_of(constant)
            for module in modules:  # Also those that have imported it.
                if vars(module).get(name) is old:
                    stack.enter_context(mock.patch.object(module, name, settings[constant]))
        yield


def _measure(group: str, case: Case, variants: dict[str, Settings], seeds: int) -> list[Run]:
    runs, wanted = [], [(OURS, seed) for seed in range(seeds)]
    for label, settings in variants.items():
        with changed(settings):
            some = measure(group, catalogue()[group], case, wanted)
        runs += [run._replace(solver=label) for run in some]
    return runs


def _cells(new: list[Score], old: list[Score]) -> list[str]:
    """The share solved, the evaluations over the old ones, and the false verdicts."""
    solved, cost = (change(MEASURES[name], new, old) for name in ("solved", "to stop"))
    false = (total(MEASURES[f"false {kind}"], new) for kind in ("successes", "failures"))
    return [
        f"{total(MEASURES['solved'], new):.2f}" + "*" * int(abs(solved.size) > solved.luck),
        f"{math.exp(cost.size):.2f}" + "*" * int(abs(cost.size) > cost.luck),
        ", ".join(f"{count:.0f}" for count in false),
    ]


def _run(name: str, study: Study, seeds: int) -> None:
    constants, variants = study.constants, {_AS_IT_IS: {}} | study.without
    variants |= {
        f"{one} {factor}": _scaled(one, factor) for one in constants for factor in _FACTORS
    }
    jobs = [(group, case, variants, seeds) for group, case in study.cases]
    own = [run for runs in as_they_finish(_measure, jobs) for run in runs]
    scores = scored(own, catalogue(), all_stored())

    def cells(label: str) -> list[str]:
        new, old = ([s for s in scores if s.run.solver == one] for one in (label, _AS_IT_IS))
        return _cells(new, old)

    columns = "solved", "evaluations", "false successes, failures"
    print_head(f"{name}: a star marks a change beyond its 95% interval", "without", *columns)
    for label in (_AS_IT_IS, *study.without):
        print_row(label, *cells(label))
    print_head("Each number halved, and doubled", "number", "value", *columns, *columns)
    for one in constants:
        both = (cell for factor in _FACTORS for cell in cells(f"{one} {factor}"))
        print_row(one.split(".", 1)[1], value_of(one), *both)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.scoreboard.parts", description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    for name in options.studies:
        _run(name, STUDIES[name], options.seeds)


if __name__ == "__main__":
    main()
