"""The ways in which the scoreboard calls sbgd_jax. They use its public interface alone."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize

import sbgd_jax as sbgd
from benchmarks import known_minima
from benchmarks.scoreboard.problem import Problem
from benchmarks.scoreboard.runs import CUT_OFF


class Outcome(NamedTuple):
    """What a solver did, before it is judged.

    Attributes:
        path: Pairs of a count of evaluations and the best point by then. The last is the answer.
        success: The solver's own verdict, or None if it was not left to reach one.
        sensitivity: "right", "wrong" or "missing", for a solution's derivatives.
    """

    path: list[tuple[int, np.ndarray]]
    evaluations: int
    status: str
    success: bool | None = None
    stderr: np.ndarray | None = None
    sensitivity: str | None = None


def _search(problem: Problem, seed: int, cutoff: float, max_evals: int | None) -> Outcome:
    path = []

    def watch(now: sbgd.Progress) -> bool:
        path.append((int(now.nfev), np.array(now.x)))
        return bool(now.nfev >= cutoff)

    result = (sbgd.least_squares if problem.squares else sbgd.global_minimize)(
        sbgd.from_numpy(problem.fun) if problem.black_box else problem.fun,
        problem.x0,
        key=jax.random.key(seed),
        args=problem.args,
        bounds=problem.bounds,
        spread=problem.spread,
        constraints=problem.constraints,
        max_evals=max_evals,
        callback=watch,
        progress=False,
        **({} if problem.integers is None else {"integrality": problem.integers}),
    )
    path.append((int(result.nfev), np.asarray(result.x)))
    status = sbgd.Status(int(result.status))
    if status == sbgd.Status.STOPPED:
        return Outcome(path, int(result.nfev), CUT_OFF)
    is_spent = max_evals is not None and status == sbgd.Status.MAX_EVALS
    success = None if is_spent else bool(result.success)
    stderr = np.asarray(result.stderr) if problem.squares else None
    return Outcome(path, int(result.nfev), status.name, success, stderr)


def _plain(problem: Problem, seed: int, budget: int, cutoff: int) -> Outcome:
    """With no limit, so that it has to stop by itself."""
    return _search(problem, seed, cutoff, max_evals=None)


def _budgeted(problem: Problem, seed: int, budget: int, cutoff: int) -> Outcome:
    return _search(problem, seed, np.inf, max_evals=budget)


def _differentiated(optimizer: Any, problem: Problem, seed: int, *limits: int) -> Outcome:
    """A known minimum under `jit` and `jacfwd`. With no callback, its path is one point."""
    (known,) = problem.args
    slopes, (x, success, status, nfev) = jax.device_get(
        known_minima.solve(optimizer, known, jax.random.key(seed))
    )
    sensitivity = "right" if np.isfinite(slopes).all() else "missing"
    if known_minima.has_wrong_derivative(slopes, x, known):
        sensitivity = "wrong"
    name = sbgd.Status(int(status)).name
    return Outcome([(int(nfev), x)], int(nfev), name, bool(success), sensitivity=sensitivity)


def by_swarm(method: sbgd.Method | None, problem: Problem, seed: int) -> Outcome:
    """`minimize`, which has to stop by itself. Its path is one point."""
    options = {"args": problem.args, "spread": problem.spread, "method": method}
    bounds = problem.bounds and optimize.Bounds(*problem.box)
    result = sbgd.minimize(problem.fun, problem.x0, key=seed, bounds=bounds, **options)
    name, count = sbgd.Status(int(result.status)).name, int(result.nfev)
    return Outcome([(count, np.asarray(result.x))], count, name, bool(result.success))


CALLS: dict[str, Callable[[Problem, int, int, int], Outcome]] = {
    "plain": _plain,
    "budgeted": _budgeted,
    "differentiated": partial(_differentiated, sbgd.global_minimize),
    "differentiated swarm": partial(_differentiated, sbgd.minimize),
}
