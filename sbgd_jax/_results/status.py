"""How a trial ends. The solvers report `Findings`, and only `decide` turns them into a status."""

import enum
import functools
import operator
from typing import NamedTuple

import jax
import numpy as np

from sbgd_jax._runtime.arrays import Array, numpy_unless_jax


class Status(enum.IntEnum):
    """The values of `Result.status`. `Status(code).message` says each in words.

    `CONVERGED`, `TARGET`, `PATIENCE` and `PRECISION` count as a `success`.
    """

    RUNNING = -1
    CONVERGED = 0
    MAX_STEPS = 1
    MAX_EVALS = 2
    TARGET = 3
    PATIENCE = 4
    PRECISION = 5
    NOT_FINITE = 6
    UNBOUNDED = 7
    BAD_GRADIENT = 8
    BAD_STEP = 9
    BAD_SETTING = 10
    STOPPED = 11
    MAX_SECONDS = 12
    INFEASIBLE = 13
    NOISY = 14
    UNTESTED = 15
    UNRESOLVED = 16

    @property
    def message(self) -> str:
        """The status in words, with the fix where there is one."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "Still running.",
    Status.CONVERGED: "Converged: no point nearby is clearly lower.",
    Status.MAX_STEPS: "Stopped after max_steps iterations, before converging.",
    Status.MAX_EVALS: "Stopped with the evaluation budget (max_evals) spent, before converging.",
    Status.TARGET: "Reached the target value.",
    Status.PATIENCE: "Stopped: the best value did not improve within the patience.",
    Status.PRECISION: (
        "Converged to the floating-point precision of the objective, which is coarser than "
        "tol_residual. For more, use float64 or remove a large constant from the objective."
    ),
    Status.NOT_FINITE: "The objective is NaN or infinite at every agent.",
    Status.UNBOUNDED: (
        "The objective falls without end, or until it overflows: it seems to have no minimum. "
        "Add bounds or a penalty, and keep a width or a variance clear of 0."
    ),
    Status.BAD_GRADIENT: (
        "A line search, or the check of a jac, has found the gradient to be NaN or at odds with "
        "the values. Check custom derivatives, and jnp.where around singular terms."
    ),
    Status.BAD_STEP: (
        "Stopped short of a minimum: the steps became tiny, yet a point nearby is clearly lower. "
        "The objective is stiff, kinked or not finite beyond an edge, or initial_step (the "
        "learning rate) does not suit its scale, or a method's update has returned NaN. Use SBQN, "
        "minimize's default method, or global_minimize."
    ),
    Status.BAD_SETTING: (
        "A traced setting is out of range. Needed: p, q, initial_step > 0; descent and shrink "
        "in (0, 1); tolerances >= 0; lower bounds <= upper bounds."
    ),
    Status.STOPPED: "Stopped by the callback or by an interruption.",
    Status.MAX_SECONDS: "Stopped with the time (max_seconds) spent, before converging.",
    Status.INFEASIBLE: (
        "No point was found that meets the constraints: they may contradict each other or the "
        "bounds, or the search was too short. x is the least violating point, by maxcv."
    ),
    Status.NOISY: (
        "The objective is noisy: it gave different values at the same point, so the lowest value "
        "is only the luckiest. Fix its random seed, or average it over fixed samples."
    ),
    Status.UNTESTED: "Came to rest. With verify=False, nothing has tested that it is a minimum.",
    Status.UNRESOLVED: (
        "Some residuals are so large that the others are lost in the rounding of their sum. Leave "
        "those points out, as they may be fill values, or take the loss cauchy or arctan."
    ),
}

SUCCESSES = (Status.CONVERGED, Status.TARGET, Status.PATIENCE, Status.PRECISION)
_UNFINISHED = (
    Status.RUNNING,
    Status.MAX_STEPS,
    Status.MAX_EVALS,
    Status.STOPPED,
    Status.MAX_SECONDS,
    Status.UNTESTED,
)
FAILURES = tuple(status for status in Status if status not in SUCCESSES + _UNFINISHED)


def is_among(status: jax.Array, kinds: tuple[Status, ...]) -> jax.Array:
    """Whether each status is one of `kinds`."""
    return functools.reduce(operator.or_, (status == int(kind) for kind in kinds))


class Findings(NamedTuple):
    """What is true of each trial. The first field that holds gives the status of its name.

    So a late field that is simply True is the status of every trial for which nothing else holds.
    """

    bad_setting: Array = False
    stopped: Array = False
    not_finite: Array = False
    infeasible: Array = False
    noisy: Array = False
    target: Array = False
    unresolved: Array = False
    unbounded: Array = False
    bad_gradient: Array = False
    bad_step: Array = False
    untested: Array = False
    precision: Array = False
    converged: Array = False
    patience: Array = False
    max_seconds: Array = False
    max_evals: Array = False
    max_steps: Array = False


def decide(findings: Findings) -> Array:
    """Each trial's status, from the first of its findings that holds."""
    xp, status = numpy_unless_jax(findings), np.int32(Status.RUNNING)
    for name, holds in reversed(findings._asdict().items()):
        if holds is not False:
            status = xp.where(holds, np.int32(Status[name.upper()]), status)
    return status
