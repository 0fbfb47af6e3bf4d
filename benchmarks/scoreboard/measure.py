"""One problem from its loading to its judged runs."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from benchmarks.scoreboard import peers
from benchmarks.scoreboard.calls import CALLS, Outcome, by_swarm
from benchmarks.scoreboard.groups import Case, Group
from benchmarks.scoreboard.problem import TOLERANCES, Functions, Problem
from benchmarks.scoreboard.referee import Referee
from benchmarks.scoreboard.runs import OURS, RAISED, Run


def _by_peer(peer: str, problem: Problem, case: Case, seed: int) -> Outcome:
    tolerance = TOLERANCES[case.dtype]

    def is_answer(x: np.ndarray, value: float) -> bool:
        """A global search would spend its whole budget, so it is ended if nothing can be gained."""
        if problem.targets is None:
            return problem.squares and value < tolerance.absolute / 100
        return (problem.error(x) if problem.error else value) <= problem.targets[-1]

    arguments = Functions(problem, case.dtype), tolerance, case.budget, problem.box
    if peer != peers.LOCAL:
        recorder = peers.Recorder(*arguments, is_answer)
        recorder.record(peers.GLOBAL[peer], np.random.default_rng(seed))
        return Outcome(recorder.path, recorder.evaluations, "ENDED")
    recorder = peers.Recorder(*arguments)
    end = recorder.record(peers.descend, problem.x0)
    if end is None:
        return Outcome(recorder.path, recorder.evaluations, "ENDED")
    path = [*recorder.path, (recorder.evaluations, np.clip(end.x, *problem.box))]
    return Outcome(path, recorder.evaluations, str(end.status), bool(end.success))


def _judged(outcome: Outcome, problem: Problem, referee: Referee) -> dict[str, Any]:
    """The fields of a `Run` that follow its name."""
    x = outcome.path[-1][1] if outcome.path else problem.x0 * np.nan
    reached, sensitivity = referee.reached(outcome.path), outcome.sensitivity
    if problem.stderr is not None and outcome.stderr is not None and outcome.success and reached:
        sensitivity = "right" if np.isfinite(outcome.stderr).all() else "missing"
        if referee.refutes_stderr(outcome.stderr):
            sensitivity = "wrong"
    return {
        "error": float(referee.error(x)),
        "reached": reached,
        "targets": None if problem.targets is None else len(problem.targets),
        "evaluations": outcome.evaluations,
        "status": outcome.status,
        "success": outcome.success,
        "refuted": bool(outcome.success and referee.refutes_success(x)),
        "sensitivity": sensitivity,
    }


def measure(
    name: str,
    group: Group,
    case: Case,
    wanted: Sequence[tuple[str, int]],
    swarms: Mapping[str, Any] | None = None,
) -> list[Run]:
    """The runs of a case in the group of this name, for pairs of a solver and a seed.

    `swarms` are methods of `minimize`, by the names under which they are solvers.
    """
    runs = []
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        with jax.enable_x64(case.dtype == "float64"):
            problem = case.load()
            # JAX mixes up the dtypes of a closure's arrays if it is traced in both precisions.
            refereed = problem if case.dtype == "float64" else case.load()
        with jax.enable_x64(True):
            referee = Referee(refereed, TOLERANCES[case.dtype])
        for solver, seed in wanted:
            with jax.enable_x64(case.dtype == "float64"):
                try:
                    if solver == OURS:
                        outcome = CALLS[group.call](problem, seed, case.budget, group.cutoff)
                    elif swarms and solver in swarms:
                        outcome = by_swarm(swarms[solver], problem, seed)
                    else:
                        outcome = _by_peer(solver, problem, case, seed)
                except Exception as error:  # One crash is a result, and spoils no other.
                    outcome = Outcome([], 0, f"{RAISED} {error!r:.200}", success=False)
            with jax.enable_x64(True):
                runs.append(
                    Run(name, case.name, solver, seed, **_judged(outcome, problem, referee))
                )
    return runs
