"""The `Problem` of code on the host. It calls NumPy functions, and compiles those in JAX."""

import contextlib
import logging
import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax.tree_util import Partial

from sbgd_jax._arguments.constraints import flat_limits
from sbgd_jax._arguments.domain import Domain
from sbgd_jax._arguments.functions import Function, Role, objective_of
from sbgd_jax._arguments.points import Layout
from sbgd_jax._local.levenberg_marquardt import factor_of
from sbgd_jax._local.loss import Loss
from sbgd_jax._local.solver import Evaluation
from sbgd_jax._problem.computation import Cost
from sbgd_jax._problem.numpy import jac_check, noise
from sbgd_jax._problem.numpy.callback import NumpyFunction
from sbgd_jax._problem.numpy.calls import (
    ALWAYS,
    NumpyCall,
    as_in_plain_python,
    checkable,
    raise_if_always,
)
from sbgd_jax._problem.numpy.workers import width_of
from sbgd_jax._problem.problem import (
    JaxProblem,
    Shape,
    balanced,
    is_one_by_one,
    of_a_fit,
    on_devices,
    only_wanted,
    side_by_side,
)
from sbgd_jax._problem.tracing import Trace, problem_of, trace, values_problem
from sbgd_jax._runtime.arrays import dot
from sbgd_jax._runtime.context import Context
from sbgd_jax._runtime.devices import Devices, moved_to
from sbgd_jax._runtime.jax_internals import CALLBACK_LOGGER
from sbgd_jax._runtime.programs import Compilation, Static, compile_aside, is_interruption

# Optimization level 1 compiles in half the time, and runs nearly as fast. Level 0 halves that again
# and runs 4 times slower, which a turn does not notice in a batch of up to this cost.
_NEGLIGIBLE = 150_000
_OF_A_CALL = Cost(0.0, 1, frozenset(), True, False, 0, False, 1, False)
_CHECKS_SHARE = 0.1  # The most of a budget that measuring noise, or checking a jac, may take.


class Evaluated(NamedTuple):
    """A batch whose evaluation may have been cut short."""

    points: np.ndarray
    found: Evaluation
    done: np.ndarray  # The rows that are complete.


class HostProblem:
    """Any mixture of functions in NumPy and in JAX, at points in NumPy.

    A NumPy function may be slow, so the deadline can cut a batch short at any call. What has been
    evaluated by then is kept in `recent`, so that it is not lost.
    """

    def __init__(
        self,
        layout: Layout,
        compiled: "CompiledFunctions | None",
        calls: list[NumpyCall],
        objective: NumpyCall | None = None,
        constraints: Sequence[tuple[NumpyCall, list[np.ndarray]]] = (),
        loss: Loss | None = None,
    ) -> None:
        """`calls` are all those of NumPy code, with the ones that the `compiled` functions make."""
        self.compiled, self.calls = compiled, calls
        self._objective, self._constraints, self.loss = objective, constraints, loss
        self._direct = [call for call in (objective, *(one[0] for one in constraints)) if call]
        shape = Shape(layout.dim, 0, 0, layout.dtype, layout.dtype)
        cost = _OF_A_CALL._replace(differences=max((c.differences for c in calls), default=0))
        if compiled is not None:
            shape, cost = compiled.shape, compiled.cost.beside(cost) if calls else compiled.cost
        if objective is not None:
            shape = shape._replace(by_differences=objective.differences > 0)
            if objective.role is Role.RESIDUALS:
                form = objective.outputs
                shape = shape._replace(residuals=form.size, masked=form.n_left_out)
        rows = shape.constraints + sum(call.outputs.size for call, _ in constraints)
        self.shape, self.cost, self.noise = shape._replace(constraints=rows), cost, 0.0
        # How many points can be evaluated at once, by workers or by devices.
        self.width = max((width_of(call.wrapped.workers) for call in self._direct), default=1)
        if compiled is not None and not calls:
            self.width = max(len(compiled.devices), 1)
        self.recent: list[Evaluated] = []
        self._counted = objective.n_calls if objective else 0
        self._linearized: tuple[np.ndarray, ...] = ()  # The last residuals, Jacobian and aux.

    @classmethod
    def of(
        cls, functions: Sequence[Function], domain: Domain, context: Context, devices: Devices = ()
    ) -> Self:
        """The problem of an objective, and of any constraints after it."""
        (first, *constraints), objective, compiled = functions, None, None
        if isinstance(first.fun, NumpyFunction):
            objective, first = NumpyCall(first, domain, context), objective_of(_nothing)
        in_jax, in_numpy = [], []
        for constraint in constraints:
            if isinstance(constraint.fun, NumpyFunction):
                form = (call := NumpyCall(constraint, domain, context)).outputs
                output = form.unflatten(np.zeros(form.size))
                in_numpy.append((call, flat_limits(np, constraint, output, form.size)))
            else:
                in_jax.append(constraint)
        calls = [call for call in (objective, *(one[0] for one in in_numpy)) if call]
        if in_jax or objective is None:
            traced, inner = trace([first, *in_jax], domain, context)
            compiled, calls = CompiledFunctions(traced, context, devices), calls + inner
        return cls(domain.layout, compiled, calls, objective, in_numpy, functions[0].loss)

    def values(self, points: np.ndarray, wanted: np.ndarray) -> Evaluation:
        return self._evaluate(points, wanted, with_derivatives=False)

    def derivatives(self, points: np.ndarray, wanted: np.ndarray) -> Evaluation:
        return self._evaluate(points, wanted, with_derivatives=True)

    def _evaluate(
        self, points: np.ndarray, wanted: np.ndarray, with_derivatives: bool
    ) -> Evaluation:
        if self.compiled is not None and not self.calls:
            return self.compiled.evaluate(points, wanted, with_derivatives)
        batch = self.shape.blank_batch(len(points), with_derivatives)
        if not wanted.any():
            return batch
        if self.compiled is not None:
            _copy(self.compiled.evaluate(points, wanted, with_derivatives), batch)
            wanted = wanted & (batch.value != np.inf)  # As where a check in JAX code has raised.
        done = np.zeros(len(points), bool)
        self.recent.append(Evaluated(points, batch, done))
        with as_in_plain_python():
            for call in self._direct:
                call.expect(points[wanted], with_derivatives)
            for index in wanted.nonzero()[0].tolist():
                if self._objective is not None:
                    self._fill_objective(self._objective, batch, index, points[index])
                if self._constraints:
                    self._fill_constraints(batch, index, points[index])
                done[index] = True
        return batch

    def _fill_objective(
        self, call: NumpyCall, batch: Evaluation, index: int, x: np.ndarray
    ) -> None:
        if batch.gradient is None:
            values = self._robust(call.values(x))
            if batch.residuals is not None:
                batch.residuals[index] = values
            batch.value[index] = self._value_of(values)
            return
        values, aux, jacobian = call.evaluate(x, with_jacobian=True)
        if self.shape.residuals:
            fit, self._linearized = of_a_fit(values, jacobian, self.loss), (values, jacobian, aux)
            batch.value[index], batch.gradient[index] = fit.value, fit.gradient
            batch.factor[index] = fit.factor
        else:
            batch.value[index], batch.gradient[index] = values[0], jacobian[0]

    def _robust(self, residuals: np.ndarray) -> np.ndarray:
        return residuals if self.loss is None else self.loss.residuals(residuals)

    def _value_of(self, values: np.ndarray) -> float:
        return dot(values, values) if self.shape.residuals else values[0]

    def _fill_constraints(self, batch: Evaluation, index: int, x: np.ndarray) -> None:
        """Their rows follow those of the constraints in JAX."""
        first = 0 if self.compiled is None else self.compiled.shape.constraints
        for call, limits in self._constraints:
            rows = index, slice(first, first := first + call.outputs.size)
            values, _, jacobian = call.evaluate(x, with_jacobian=batch.jacobian is not None)
            for part, own in zip(batch.constraints, (values, *limits), strict=True):
                part[rows] = own
            if batch.jacobian is not None:
                batch.jacobian[rows] = jacobian

    @property
    def recent_calls(self) -> int:
        """The calls of a NumPy objective since `forget_recent`, with those of the checks."""
        return self._objective.n_calls - self._counted if self._objective else 0

    def forget_recent(self) -> None:
        """The caller has taken note of all evaluations so far."""
        self.recent.clear()
        self._counted += self.recent_calls

    def check_calls(self, max_evals: int) -> None:
        """Compare any workers with this process, and set `noise` where differences are taken."""
        share = _CHECKS_SHARE * max_evals
        most = share if share >= noise.FEWEST_CALLS else 0
        calls = [c for c in checkable(self.calls) if c.differences or self.shape.by_differences]
        with as_in_plain_python():
            for call in self.calls:
                call.compare_workers(is_affordable=most > 0)
            self.noise = max((call.relative_noise(most_calls=most) for call in calls), default=0.0)

    def calls_to_check_jac(self, max_evals: int) -> int:
        """The evaluations of a budget to keep back for `has_wrong_jac`."""
        checks = self._objective is not None and self._objective.jac is not None
        return checks * int(min(_CHECKS_SHARE * max_evals, jac_check.MOST_CALLS + noise.MOST_CALLS))

    def has_wrong_jac(self, x: np.ndarray, most_calls: int) -> bool:
        """Whether any given `jac` is wrong at x. Each one that is gets a warning."""
        with as_in_plain_python():
            calls = checkable(self.calls)
            limits = [most_calls if call is self._objective else math.inf for call in calls]
            return any([call.has_wrong_jac(x, n) for call, n in zip(calls, limits, strict=True)])

    def seconds_to_end(self, gradients: int) -> float:
        """About how long so many gradients and the checks of jac will take, at the pace so far."""
        checks = min(jac_check.MOST_CALLS, 1 + 2 * self.shape.dim)
        counts = ((c, gradients * (2 + c.differences) + checks * bool(c.jac)) for c in self.calls)
        return sum(count * call.seconds / max(call.n_calls, 1) for call, count in counts)

    def at_solution(self, x: np.ndarray, with_errors: bool) -> tuple[Evaluation | None, Any]:
        """For the result: the evaluation at x if the problem is dense or needs errors, and aux.

        `with_errors`, the evaluation has derivatives, and that of residuals has the `factor` from
        which their errors follow. Without that, this takes only a call or two.
        """
        call, compiled, at, value, aux = self._objective, self.compiled, None, None, None
        if (self.shape.is_dense or with_errors) and compiled is not None and not self.calls:
            at = compiled.at(x, with_errors)
        elif with_errors or self.shape.constraints or (self.shape.residuals and call is None):
            batch = self._evaluate(x[None], np.ones(1, bool), with_errors)
            at = jax.tree.map(lambda leaf: leaf[0], batch)
        if call is None and compiled is not None and compiled.trace.has_aux:
            value, aux = compiled.outputs(compiled.trace.objective, x)
        elif call is not None and (self.shape.residuals or call.has_aux):
            if at is not None and at.factor is not None and at.value < np.inf:
                values, _, flat = self._linearized
            else:
                with as_in_plain_python():
                    values, flat, _ = call.evaluate(x, with_jacobian=False)
            aux = call.aux.unflatten(flat.astype(x.dtype))
            if self.shape.residuals:
                aux = call.outputs.unflatten(values.astype(x.dtype)), aux
                at = at or Evaluation(np.array(self._value_of(self._robust(values)), x.dtype))
        if at is not None and value is not None and self.shape.residuals:
            # The derivatives of a fit may have taken its sines from polynomials.
            at = at._replace(value=np.asarray(value))
        if at is not None and with_errors and self.loss is not None:
            at = at._replace(factor=self._robust_factor(self.loss, x))
        return at, jax.device_put(aux)

    def _robust_factor(self, loss: Loss, x: np.ndarray) -> np.ndarray:
        if self._objective is None and self.compiled is not None:
            return np.asarray(
                self.compiled.outputs(Partial(_robust_factor, self.compiled.trace), x)
            )
        residuals, jacobian, _ = self._linearized
        return factor_of(loss.weighted(residuals, jacobian), residuals).astype(x.dtype)

    def report_errors(self) -> None:
        """Warn of errors that were passed over, or raise one if a function has never returned."""
        raise_if_always(self.calls)
        if self.compiled is not None:
            self.compiled.report_errors()


class CompiledFunctions:
    """The traced functions of a `HostProblem`. Each program is compiled when it is first needed."""

    def __init__(self, traced: Trace, context: Context, devices: Devices = ()) -> None:
        self.trace, self._context, self.devices = traced, context, devices
        self.shape, self.cost = traced.shape.value, traced.cost
        self._data, self._one_by_one = jax.device_put(traced), is_one_by_one(self.cost)
        self._programs: dict[tuple[bool, tuple[int, ...]], Callable[..., Evaluation]] = {}
        self._on_devices: dict[tuple[bool, int], Callable[..., Evaluation]] = {}
        self._n_raised, self._has_returned = 0, False
        self._error: Exception | None = None

    def evaluate(
        self, points: np.ndarray, wanted: np.ndarray, with_derivatives: bool
    ) -> Evaluation:
        # Python code may be slow or count its calls, so it gets only the points that are wanted.
        is_batched = not (self._one_by_one or (self.cost.on_host and not wanted.all()))
        if is_batched or (self.devices and not self.cost.on_host):
            batch = self._attempt_at_once(points, wanted, with_derivatives)
            if batch is not None:
                return batch
        batch = self.shape.blank_batch(len(points), with_derivatives)
        batch.value[:] = np.inf
        for index in np.flatnonzero(wanted):
            one = self._attempt(points[index], with_derivatives)
            for whole, part in zip(jax.tree.leaves(batch), jax.tree.leaves(one), strict=False):
                whole[index] = part
        return batch

    def at(self, x: np.ndarray, with_derivatives: bool) -> Evaluation:
        """One point's evaluation, by a program that is compiled already if there is one."""
        sizes = (s[0] for kind, s in self._programs if kind == with_derivatives and len(s) > 1)
        count = min(sizes, default=1)
        batch = self.evaluate(np.tile(x, (count, 1)), np.arange(count) == 0, with_derivatives)
        return jax.tree.map(lambda leaf: leaf[0], batch)

    def outputs(self, function: Partial, x: np.ndarray) -> Any:
        """What a traced function gives at x, in one compiled call."""
        return self._context.run(outputs_at, function, x)

    def compile(self, points: np.ndarray, with_derivatives: bool) -> Compilation:
        """Begin to compile the program for points like these: one, or a batch."""
        passes = self.shape.dim if with_derivatives and self.shape.is_dense else 1
        work = self.cost.work * len(np.atleast_2d(points)) * passes
        effort = int(self._one_by_one or work > _NEGLIGIBLE)
        return compile_aside(
            _evaluated, Static(with_derivatives), self._data, points, effort=effort
        )

    def _run(self, points: np.ndarray, with_derivatives: bool) -> Evaluation:
        if (key := (with_derivatives, points.shape)) not in self._programs:
            compilation = self.compile(points, with_derivatives)
            self._programs[key] = self._context.bind(compilation, self._data)
        return jax.tree.map(np.asarray, self._programs[key](points))

    def _attempt(self, x: np.ndarray, with_derivatives: bool) -> Evaluation | None:
        """One point's evaluation, or None if a check in the objective raises."""
        if not self.cost.may_raise:
            return self._run(x, with_derivatives)
        try:
            with _without_logs():
                evaluation = self._run(x, with_derivatives)
        except (RuntimeError, ValueError) as error:
            if is_interruption(error):
                raise
            self._error, self._n_raised = self._error or error, self._n_raised + 1
            if self._n_raised >= ALWAYS:
                self._raise_if_always()
            return None
        self._has_returned = True
        return evaluation

    def _attempt_at_once(
        self, points: np.ndarray, wanted: np.ndarray, with_derivatives: bool
    ) -> Evaluation | None:
        """None if a check in the objective raises. One by one, the points at fault then show."""

        def run(points: np.ndarray) -> Evaluation:
            if self.devices and not self.cost.on_host:
                shared = partial(self._run_on_devices, with_derivatives)
                return balanced(shared, len(self.devices), points, wanted)
            return self._run(points, with_derivatives)

        if not self.cost.may_raise:
            return run(points)
        try:
            with _without_logs():
                batch = run(only_wanted(points, wanted))
        except (RuntimeError, ValueError) as error:
            if is_interruption(error):
                raise
            return None
        self._has_returned |= bool(wanted.any())
        return batch

    def _run_on_devices(
        self, with_derivatives: bool, points: np.ndarray, wanted: np.ndarray
    ) -> Evaluation:
        if (key := (with_derivatives, len(points))) not in self._on_devices:
            fixed = Static((self.devices, with_derivatives)), moved_to(self.devices, self._data)
            compilation = compile_aside(_evaluated_on_devices, *fixed, points, wanted, effort=1)
            self._on_devices[key] = compilation.bind(*fixed)
        return jax.tree.map(np.asarray, self._on_devices[key](points, wanted))

    def _raise_if_always(self) -> None:
        if self._error is not None and not self._has_returned:
            raise self._error

    def report_errors(self) -> None:
        self._raise_if_always()
        if self._error is not None:
            # JAX puts a traceback in the message.
            lines = re.findall(r"^[\w.]*(?:Error|Exception): .*", str(self._error), re.MULTILINE)
            count = f"fun raised at {self._n_raised:,} of the points, which count as +inf."
            first = lines[-1] if lines else self._error
            self._context.warn("raised", f"{count} The first error: {first}")


def outputs_at(function: Partial, x: jax.Array) -> Any:
    """A program that calls a traced function."""
    return function(x)


def _at_one_point(traced: Trace, with_derivatives: bool) -> Partial:
    if with_derivatives:
        return problem_of(traced).faster(JaxProblem.derivatives_at)
    return Partial(JaxProblem.values_at, values_problem(traced))


def _evaluated(with_derivatives: Static[bool], traced: Trace, points: jax.Array) -> Evaluation:
    function = _at_one_point(traced, with_derivatives.value)
    return function(points) if points.ndim == 1 else side_by_side(function, points)


def _evaluated_on_devices(
    static: Static[tuple[Devices, bool]], traced: Trace, points: jax.Array, wanted: jax.Array
) -> Evaluation:
    devices, with_derivatives = static.value
    return on_devices(devices, traced.cost, _at_one_point(traced, with_derivatives), points, wanted)


def _robust_factor(traced: Trace, x: jax.Array) -> jax.Array:
    return problem_of(traced).robust_factor(x)


def _nothing(x: ArrayTree) -> jax.Array:
    """It stands for a NumPy objective in the trace of the constraints."""
    return jnp.zeros(())


def _copy(part: Any, whole: Any) -> None:
    """Into the first rows of each array of an evaluation, for those that the part has."""
    if isinstance(part, tuple):
        for pair in zip(part, whole, strict=True):
            _copy(*pair)
    elif part is not None:
        whole[tuple(map(slice, part.shape))] = part


@contextlib.contextmanager
def _without_logs() -> Iterator[None]:
    """JAX logs a traceback for every callback that raises."""
    logger = logging.getLogger(CALLBACK_LOGGER)
    logger.addFilter(mute := lambda _: False)
    try:
        yield
    finally:
        logger.removeFilter(mute)
