"""The interface of a local solver.

A solver asks for one point a turn, so in a batch one descent can backtrack while the next moves on.
This is how to run one alone:

>>> import numpy as np
>>> from sbgd_jax._local.bfgs import BFGS
>>> def evaluate(x):
...     return Evaluation(((x - 3) ** 2).sum(-1), gradient=2 * (x - 3))
>>> method, x, box = BFGS(radius=0.1), np.zeros((4, 2)), (np.zeros(2), np.array([1.0, 5.0]))
>>> descent = method.init(x, np.ones_like(x), Evaluation(np.zeros(4)))
>>> with np.errstate(all="ignore"):
...     while (descent.ending == GOING).any():
...         descent = advance(method, descent, evaluate(descent.trial), box, Tolerance(1e-9, 0.0))
>>> descent.point.x[0].round(6)
array([1., 3.])
"""

from typing import Any, NamedTuple, Protocol

from sbgd_jax._local.geometry import Box, clip, precision
from sbgd_jax._runtime.arrays import Array, barrier, namespace, select

# How a descent, or the test of a minimum, has ended.
GOING = 0
CONVERGED = 1
STALLED = 2  # It cannot go on, and cannot tell whether it is at a minimum.
UNBOUNDED = 3
BAD_GRADIENT = 4
NOISY = 5  # The same point has given different values.


class Constraints(NamedTuple):
    """lower <= values <= upper, each [..., m]."""

    values: Array
    lower: Array
    upper: Array

    @property
    def violations(self) -> Array:
        xp, (values, lower, upper) = namespace(self.values), self
        within = (lower <= values) & (values <= upper)  # An open side allows an infinite value.
        return xp.where(within, 0, xp.maximum(lower - values, values - upper))


class Evaluation(NamedTuple):
    """The problem's functions at some points. What it lacks, or was not asked for, is None."""

    value: Array
    constraints: Any = None  # `Constraints`, in a problem that has any.
    residuals: Array = None  # [..., k]. The value is the sum of their squares.
    gradient: Array = None
    factor: Array = None  # [..., d, d + 1], the [R z] of the residuals' [J r] = Q [R z].
    jacobian: Array = None  # [..., m, d], of the constraints.


class Point(NamedTuple):
    """A point and its rank: the lesser violation is better, and then the lower value."""

    x: Array
    value: Array  # +inf if there is none.
    violation: Array  # The largest of any constraint; 0 if it is feasible, +inf without a value.


class Tolerance(NamedTuple):
    """What is too small to matter."""

    step: Array  # For each coordinate.
    reduction: Array  # Of the value.
    noise: Array = 0.0  # In the values, beyond what `geometry.rounding` expects.
    violation: Array = 0.0  # Of each constraint, beyond what its rounding excuses.

    def finest_step(self, x: Array, thorough: bool) -> Array:
        """The shortest step that counts as a move. If thorough, it is the last digit of x."""
        eps = precision(x)
        return 2 * eps * abs(x) + self.step * (eps if thorough else 1)


class Descent(NamedTuple):
    point: Point  # The iterate. Its value is +inf until the start has been evaluated.
    trial: Array  # The point to evaluate next.
    ceiling: Array  # If the trial's value is above this, its derivatives may be NaN.
    # The reduction that the solver expects of the trial. The search drops a descent for which that
    # stays tiny beside its gap to a lower minimum.
    predicted: Array
    unit: Array  # Each coordinate's scale.
    ending: Array  # The search asks only whether it is GOING. The test of a minimum asks which.
    memory: Any  # The solver's own arrays, as a named tuple, with the batch axes first.


class Solver(Protocol):
    """A frozen dataclass of settings.

    Its methods run in NumPy and under a JAX trace. So they take their functions from
    `arrays.namespace`, keep shapes fixed, and choose by masks (`arrays.select`), never by `if`.
    They also run on descents that have ended, whose values are NaN, and that result is ignored.
    """

    def init(self, x: Array, unit: Array, blank: Evaluation) -> Descent:
        """Descents whose first trial is x, by `start`. `blank` is an evaluation of zeros."""

    def tell(self, descent: Descent, new: Evaluation, box: Box, tolerance: Tolerance) -> Descent:
        """Take in the trial's evaluation, and choose the next trial or an ending.

        The first evaluation is that of the start, which has to become the `point`: without
        constraints, by `feasible`. The trial is clipped to the box afterwards.
        """


def unevaluated(x: Array, value: Array) -> Point:
    """Points that rank last. `value` gives only the shape and dtype of their values."""
    xp = namespace(x)
    return Point(x, xp.full_like(value, xp.inf), xp.full(value.shape, xp.inf, x.dtype))


def feasible(x: Array, value: Array) -> Point:
    """Points of a problem without constraints."""
    xp = namespace(x)
    finite = xp.isfinite(value)
    return Point(x, xp.where(finite, value, xp.inf), xp.where(finite, 0, xp.inf).astype(x.dtype))


def start(x: Array, unit: Array, value: Array, memory: tuple | None) -> Descent:
    """The part of `init` that all solvers share."""
    point, going = unevaluated(x, value), namespace(x).full(value.shape, GOING, "int32")
    return Descent(point, x, point.value, point.value, unit, going, memory)


def advance(
    solver: Solver, old: Descent, new: Evaluation, box: Box, tolerance: Tolerance
) -> Descent:
    """`tell`, with the endings that all solvers share. Once ended, a descent keeps its point."""
    xp, descent = namespace(old.trial), solver.tell(old, new, box, tolerance)
    point, going = descent.point, old.ending == GOING
    # A descent has run off if its unit is lost even beside the rounding error of x.
    runs_off = (abs(point.x) * precision(point.x) ** 2 > old.unit).any(-1)
    # Steps break down just before the value overflows.
    plunges = new.value < -(precision(new.value) ** 0.5) * float(xp.finfo(new.value.dtype).max)
    ending = xp.where(runs_off | plunges, UNBOUNDED, descent.ending)
    ending = barrier(xp.where(point.value < xp.inf, ending, STALLED))
    return descent._replace(
        point=select(going, point, old.point),
        trial=clip(box, descent.trial).astype(old.trial.dtype),
        ending=xp.where(going, ending, old.ending),
    )
