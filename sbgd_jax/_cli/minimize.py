"""Find the global minimum of a function, with nothing to tune."""

import argparse
import sys
from functools import partial

import jax
import numpy as np

from sbgd_jax._api.search import global_minimize
from sbgd_jax._arguments.bounds import Bounds
from sbgd_jax._cli import common, objective
from sbgd_jax._experiments.statistics import aligned
from sbgd_jax._results.results import GlobalResult
from sbgd_jax._results.status import FAILURES, Status
from sbgd_jax._runtime.driver import Interrupted

_SPREAD = 3.0  # The start box of `sbgd trials`.
_REPORTED = ("x", "fun", "success", "nit", "nfev", "njev", "n_hits")


def add_options(parser: argparse.ArgumentParser) -> None:
    objective.add_options(parser)
    vector = partial(parser.add_argument, type=float, nargs="+", metavar="X")
    vector(
        "--x0", default=[0.0], help="a first guess: one number, or one per coordinate (default: 0)"
    )
    vector("--spread", help="how far off it may be (default: 3, or across --lower to --upper)")
    vector("--lower", help="lower bounds")
    vector("--upper", help="upper bounds")
    add = parser.add_argument
    add("--max-evals", type=common.at_least(1), help="spend this many values")
    add(
        "--max-seconds",
        type=float,
        help="spend this time (default for both: stop when sure enough)",
    )
    add("--target", type=float, help="stop at this value")
    add(
        "--integer",
        type=common.at_least(0),
        nargs="*",
        metavar="I",
        help="the coordinates that are whole numbers, counted from 0; all, if none is named",
    )
    add("--workers", type=common.at_least(1), help="call the function in so many processes")
    add("--json", action="store_true", help="print one JSON object")
    common.add_run_options(parser, cores=False)


def _integers(places: list[int] | None, dim: int) -> np.ndarray | None:
    if places is None:
        return None
    if max(places, default=0) >= dim:
        raise ValueError(f"--integer takes coordinates from 0 to {dim - 1}, got {max(places)}.")
    return np.isin(np.arange(dim), places or np.arange(dim))


def run(options: argparse.Namespace) -> None:
    common.set_up_jax(options)
    given = {name: getattr(options, name) for name in ("x0", "spread", "lower", "upper")}
    fun, dim = objective.load(options, *given.values())
    x0, spread, lower, upper = (
        None if values is None else objective.vector(values, dim, f"--{name}")
        for name, values in given.items()
    )
    if not np.all(np.isfinite(options.x0)):
        raise ValueError(f"--x0 must be finite, got {options.x0}.")
    boxed = lower is not None and upper is not None
    if spread is None and not boxed:
        spread = np.full(dim, _SPREAD)
    box = None
    if lower is not None or upper is not None:
        ends = zip((lower, upper), (-np.inf, np.inf), strict=True)
        box = tuple(np.full(dim, end) if side is None else side for side, end in ends)
    integers = _integers(options.integer, dim)
    if options.workers is not None:
        fun = objective.in_workers(fun, options.workers)
    limits = {name: getattr(options, name) for name in ("max_evals", "max_seconds", "target")}
    solve = partial(
        global_minimize,
        x0=x0,
        key=options.seed,
        spread=spread,
        bounds=box and Bounds(*box),
        integrality=integers,
        **limits,
    )
    try:
        result = objective.solved(solve, fun, objective.domain_of(x0, spread, box, integers))
    except Interrupted as interruption:
        if interruption.result.nfev:
            _print(options, interruption.result)
            sys.stdout.flush()
        raise
    _print(options, result)
    if Status(int(result.status)) in FAILURES:
        raise ValueError(result.message)


def _print(options: argparse.Namespace, result: GlobalResult) -> None:
    result = jax.device_get(result)
    status, n = Status(int(result.status)), int(result.n_minima)
    minima = list(zip(result.minima_fun[:n].tolist(), result.minima[:n].tolist(), strict=True))
    if options.json:
        fields = {name: getattr(result, name).tolist() for name in _REPORTED}
        setup = {name: getattr(options, name) for name in ("objective", "seed", "precision")}
        words = {"status": status.name, "message": result.message}
        others = [{"fun": value, "x": x} for value, x in minima]
        common.print_json({**setup, **fields, **words, "minima": others})
    elif status not in FAILURES:
        print(f"fun = {float(result.fun):.15g}\nx = [{', '.join(f'{v:.12g}' for v in result.x)}]")
        print(f"{result.message} {result.nfev:,} values, {result.njev:,} gradients.")
        rows = [[f"{value:.8g}", common.short(np.array(x))] for value, x in minima[1:]]
        if rows:
            print("\nOther minima:\n" + aligned([["fun", "x"], *rows]))
