"""The scoreboard's problems, in groups. Listing them is cheap; `Case.load` does the work."""

import hashlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import (
    constrained_problems,
    everyday,
    known_minima,
    landscapes,
    linear_fits,
    mixed_problems,
    nist,
    unguessed_fits,
)
from benchmarks.scoreboard import cutest, peers
from benchmarks.scoreboard.problem import TOLERANCES, Problem

HALVES = ("tuning", "reported")
_DTYPES = ("float64", "float32")
_BBOB_FUNCTIONS, _BBOB_REACH = range(1, 25), 5.0
_BBOB_TARGETS = np.logspace(2, -8, 51)  # Above the minimum, as in COCO.
_KNOWN_DRAWS = 50
_UNGUESSED = range(1000, 1100)  # Other draws than those that `unguessed_fits` reports on.
# How far above the least a sum of squares may be, if the columns or the data cost digits.
_FIT_EXCESS = {"float64": 1e-3, "float32": 5e-2}


def _hash(name: str) -> bytes:
    return hashlib.sha256(name.encode()).digest()


class Case(NamedTuple):
    """A problem by name. `budget` is the count of evaluations that each peer gets.

    Variants of one problem, such as its float32 twin, share the name's first word.
    """

    name: str
    load: Callable[[], Problem]
    budget: int = 5000
    dtype: str = "float64"
    peers: tuple[str, ...] = peers.ALL

    @property
    def family(self) -> str:
        return self.name.split()[0]

    @property
    def half(self) -> str:
        return HALVES[_hash(self.family)[0] % 2]


class Group(NamedTuple):
    """Problems that are scored together.

    Attributes:
        quick: How many of the tuning half are in the quick tier.
        quick_among: What the names of those end in. One shape and precision is one compilation.
        call: The name of the way in which sbgd_jax is called, in calls.py.
        cutoff: The evaluations at which a plain call that has not stopped is ended.
    """

    cases: list[Case]
    quick: int
    quick_among: str = ""
    call: str = "plain"
    cutoff: int = 50_000

    def quick_cases(self) -> list[Case]:
        """A sample that is drawn by hash, so nobody chooses it."""
        tuning = [case for case in self.cases if case.half == "tuning"]
        tuning = [case for case in tuning if case.name.endswith(self.quick_among)]
        tuning.sort(key=lambda case: _hash(case.name)[::-1])
        return tuning[: self.quick]


def _in(dtype: str, name: str, load: Callable[[], Problem]) -> Case:
    return Case(name if dtype == "float64" else f"{name} {dtype}", load, dtype=dtype)


def _against(some_peers: tuple[str, ...], cases: list[Case]) -> list[Case]:
    return [case._replace(peers=some_peers) for case in cases]


def _cutest(kind: str, dtype: str = "float64") -> list[Case]:
    cases = [
        _in(dtype, name, partial(cutest.load, name, kind == "fits")) for name in cutest.names(kind)
    ]
    return _against(peers.WITH_CONSTRAINTS, cases) if kind == "constrained" else cases


def _regression(folder: Path, name: str, dtype: str) -> Problem:
    residuals, start, least, _, errors = nist.read(folder, name)
    excess = TOLERANCES[dtype].relative if dtype == "float64" else _FIT_EXCESS[dtype]
    targets = [least * (1 + excess)]
    return Problem(residuals, start.astype(dtype), squares=True, targets=targets, stderr=errors)


def _summed_regression(folder: Path, name: str) -> Problem:
    """For `global_minimize`, which is told nothing of the squares."""
    fit = _regression(folder, name, "float64")
    return Problem(
        lambda x: jnp.sum(fit.fun(x) ** 2), fit.x0, spread=abs(fit.x0), targets=fit.targets
    )


def _nist(folder: Path | None) -> list[Case]:
    fits = [
        _in(dtype, name, partial(_regression, folder, name, dtype))
        for dtype in _DTYPES
        for name in nist.MODELS
    ]
    sums = [
        Case(f"{name} summed", partial(_summed_regression, folder, name)) for name in nist.MODELS
    ]
    return fits + sums


def _linear_fit(name: str, dtype: str) -> Problem:
    columns, data, least, stderr = linear_fits.fit(name, dtype)
    return Problem(
        linear_fits.residuals,
        np.ones(len(stderr), dtype),
        args=(columns, data),
        squares=True,
        targets=[least * (1 + _FIT_EXCESS[dtype])],
        one_minimum=True,
        stderr=stderr,
    )


def _linear_fits() -> list[Case]:
    return [
        _in(dtype, name, partial(_linear_fit, name, dtype))
        for dtype in _DTYPES
        for name in linear_fits.COLUMNS
        if linear_fits.is_solvable(name, dtype)
    ]


@cache
def _residuals_of(family: Callable[..., Any]) -> Callable[..., jax.Array]:
    return lambda p, x, y: family(jnp, x, *p) - y


def _unguessed_fit(number: int) -> Problem:
    fit = unguessed_fits.draw(number)
    return Problem(
        _residuals_of(fit.family),
        fit.guess,
        args=(fit.x, fit.y),
        bounds=tuple(np.full_like(fit.guess, side) for side in fit.bounds),
        squares=True,
        targets=[fit.least() * (1 + unguessed_fits.SOLVED)],
    )


def _unguessed_fits() -> list[Case]:
    return [Case(f"unguessed{number}", partial(_unguessed_fit, number)) for number in _UNGUESSED]


def _bbob_problem(number: int, dim: int) -> Problem:
    import bbobax

    source = list(bbobax.BBOB_PROBLEMS.values())[number - 1](num_dims=dim)

    def fun(x: jax.Array, instance: Any) -> jax.Array:
        return source.evaluate(jax.random.key(0), x, instance).fitness

    instance = jax.jit(source.sample)(jax.random.key(number))
    return Problem(fun, np.zeros(dim), (instance,), spread=_BBOB_REACH, targets=_BBOB_TARGETS)


def _bbob(dim: int) -> list[Case]:
    return [
        Case(f"f{number} d{dim}", partial(_bbob_problem, number, dim), budget=20_000)
        for number in _BBOB_FUNCTIONS
    ]


def _black_box(number: int, dim: int) -> Problem:
    import ioh

    source = ioh.get_problem(number, instance=1, dimension=dim)
    return Problem(
        lambda x: source(x),
        np.zeros(dim),
        bounds=(np.full(dim, -_BBOB_REACH), np.full(dim, _BBOB_REACH)),
        black_box=True,
        targets=source.optimum.y + _BBOB_TARGETS,
    )


def _black_boxes(calls_per_dim: int) -> list[Case]:
    return [
        Case(f"f{number} d{dim}", partial(_black_box, number, dim), calls_per_dim * dim)
        for dim in (5, 10)
        for number in _BBOB_FUNCTIONS
    ]


def _everyday_problem(make: Callable[[], everyday.Problem], squares: bool) -> Problem:
    loss, x0, low, high, good, residuals = make()
    fun = residuals if squares else loss
    return Problem(fun, x0, bounds=(low, high), squares=squares, targets=[good])


def _everyday() -> list[Case]:
    fits = everyday.decays, everyday.predators, everyday.orbit
    return [
        *(Case(f.__name__, partial(_everyday_problem, f, False)) for f in everyday.PROBLEMS),
        *(Case(f"{f.__name__} fit", partial(_everyday_problem, f, True)) for f in fits),
    ]


def _constrained_problem(make: Callable[[], constrained_problems.Problem]) -> Problem:
    loss, rules, low, high, least = make()
    targets = [least + TOLERANCES["float64"].at(least)]
    return Problem(loss, (low + high) / 2, bounds=(low, high), constraints=rules, targets=targets)


def _constrained() -> list[Case]:
    return [
        Case(make.__name__, partial(_constrained_problem, make), peers=peers.WITH_CONSTRAINTS)
        for make in constrained_problems.PROBLEMS
    ]


def _mixed_problem(make: Callable[[], mixed_problems.Problem]) -> Problem:
    source = make()
    low, high = np.array(source.low, float), np.array(source.high, float)
    integers = np.arange(len(low)) >= len(low) - source.n_integers
    return Problem(
        lambda x: source.loss(*x),
        np.where(integers, (low + high) // 2, (low + high) / 2),
        bounds=(low, high),
        constraints=source.constraints,
        integers=integers,
        targets=[source.least + TOLERANCES["float64"].relative * abs(source.least)],
    )


def _mixed() -> list[Case]:
    return [
        Case(make.__name__, partial(_mixed_problem, make), peers=peers.WITH_INTEGERS)
        for make in mixed_problems.PROBLEMS
    ]


def _landscape(name: str) -> Problem:
    fun, dim, spread, least = landscapes.LANDSCAPES[name]
    targets = [least + TOLERANCES["float64"].at(least)]
    # The lambda is for `jit`, which cannot hash an Objective with an array of shifts.
    return Problem(lambda x: fun(x), np.zeros(dim), spread=spread, targets=targets)


def _landscapes() -> list[Case]:
    return [Case(name, partial(_landscape, name), budget=20_000) for name in landscapes.LANDSCAPES]


def _known_minimum(draw: int, dim: int, dtype: str) -> Problem:
    known = known_minima.draw(draw, dim, dtype)
    return Problem(
        known_minima.loss,
        known.x0,
        args=(known,),
        bounds=tuple(map(np.asarray, known.bounds)),
        spread=known.spread,
        targets=[known_minima.NEAR],
        error=partial(known_minima.distance, known=known),
        one_minimum=True,
    )


def _known_minima() -> list[Case]:
    return [
        _in(dtype, f"draw{draw} d{dim}", partial(_known_minimum, draw, dim, dtype))
        for dtype in _DTYPES
        for dim in (2, 7)
        for draw in range(_KNOWN_DRAWS)
    ]


@cache
def catalogue(nist_folder: Path | None = None) -> dict[str, Group]:
    """All groups. Without NIST's files, theirs can be listed but not loaded."""
    kinds = "unconstrained", "bounded", "constrained", "fits"
    in_float32 = [
        case
        for kind in kinds
        for case in _cutest(kind, "float32")
        if _hash(case.family)[1] % 6 == 0
    ]
    differentiated = _against((), _known_minima())
    return {
        **{f"cutest-{kind}": Group(_cutest(kind), quick=6) for kind in kinds},
        "cutest-float32": Group(in_float32, quick=6),
        "nist": Group(_nist(nist_folder), quick=4),
        "linear-fits": Group(_linear_fits(), quick=12),
        "unguessed-fits": Group(_unguessed_fits(), quick=10),
        "bbob-10": Group(_bbob(10), quick=12, cutoff=100_000),
        "bbob-20": Group(_bbob(20), quick=12, cutoff=200_000),
        "black-box-100d": Group(_black_boxes(100), quick=24, call="budgeted"),
        "black-box-1000d": Group(_black_boxes(1000), quick=8, call="budgeted"),
        "everyday": Group(_everyday(), quick=0, cutoff=300_000),
        "everyday-constrained": Group(_constrained(), quick=1),
        "mixed-integer": Group(_mixed(), quick=1),
        "landscapes": Group(_landscapes(), quick=0, cutoff=1_000_000),
        "known-minima": Group(_known_minima(), quick=40),
        "derivatives": Group(differentiated, quick=0, call="differentiated"),
        "derivatives-swarm": Group(
            differentiated, quick=30, quick_among="d7", call="differentiated swarm"
        ),
    }
