"""The problem of an eager search. JAX functions are compiled, and NumPy ones are simply called."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sbgd_jax._arguments.points import Layout
from sbgd_jax._inputs import jac_check, noise
from sbgd_jax._inputs.constraints import Constraint
from sbgd_jax._inputs.entry import current_entry
from sbgd_jax._inputs.numpy_call import (
    NumpyCall,
    Role,
    as_in_plain_python,
    checkable,
    raise_if_always,
)
from sbgd_jax._inputs.numpy_function import NumpyFunction
from sbgd_jax._inputs.posing import Criterion, Posed, functions_of, pose, robust_factor
from sbgd_jax._inputs.site import Hints
from sbgd_jax._inputs.workers import width_of
from sbgd_jax._local.levenberg_marquardt import factor_of
from sbgd_jax._local.loss import Loss
from sbgd_jax._local.solver import Evaluation
from sbgd_jax._runtime.arrays import dot
from sbgd_jax._runtime.programs import compiled
from sbgd_jax._search.derivatives import of_a_fit
from sbgd_jax._search.evaluation import HostEvaluator
from sbgd_jax._search.minima import ranked
from sbgd_jax._search.plan import Shape
from sbgd_jax._search.state import Search
from sbgd_jax._swarm.objective import Cost

_OF_A_CALL = Cost(0.0, 1, frozenset(), True, False, 0, False, 1, False)
_CHECKS_SHARE = 0.1  # The most of a budget that measuring noise, or checking a jac, may take.


@compiled
def outputs(function: Any, x: jax.Array) -> Any:
    """A traced function's, in one compiled call."""
    return function(x)


class JaxProblem(HostEvaluator):
    """The `Evaluator` of traced functions. Unlike a `NumpyProblem`, it has no checks to make."""

    seconds_to_end, uncounted = 0.0, 0

    def __init__(
        self, posed: Posed, shape: Shape, complete: Callable[[], Posed], devices: tuple[Any, ...]
    ) -> None:
        self.width = max(len(devices), 1)
        self.data, self.shape, self.cost = posed, shape, posed.cost
        self.by_differences, self._complete = posed.traced.cost.differences > 0, complete
        super().__init__(
            posed.sample,
            lambda: Partial(functions_of, complete()),
            self.cost,
            functools.partial(shape.blank_batch, by_differences=self.by_differences),
            shape.dim if shape.is_dense else 1,
            devices,
        )

    def allowance(self, max_evals: float) -> int:
        return 0

    def has_wrong_jac(self, x: np.ndarray, allowance: int) -> bool:
        return False

    def end(self, x: np.ndarray, expanded: bool) -> tuple[Evaluation | None, Any]:
        """For the result: the evaluation at x if the problem is dense, and aux."""
        traced = self.data.traced
        at = self.at(x, expanded) if self.shape.is_dense else None
        value, aux = outputs(traced.function, x) if traced.has_aux else (None, None)
        if at is not None and self.shape.residuals:
            # A fit's derivatives may have taken its sines from polynomials.
            at = at._replace(value=np.asarray(value))
        return self.for_errors(at, x) if expanded else at, aux

    def for_errors(self, at: Any, x: np.ndarray) -> Any:
        """A fit's evaluation at x, with the factor from which its errors follow."""
        if (posed := self._complete()).loss is None:
            return at
        return at._replace(factor=np.asarray(outputs(Partial(robust_factor, posed), x)))


def _nothing(x: Any) -> jax.Array:
    return jnp.zeros(())


class NumpyProblem:
    """The `Evaluator` of a problem in which some function is NumPy's.

    Such a function may be slow, so a turn can be cut short at any call. What it has evaluated by
    then is kept, and can be `credited` to the search.
    """

    def __init__(
        self,
        layout: Layout,
        objective: NumpyCall | None,
        constraints: list[tuple[NumpyCall, np.ndarray, np.ndarray]],
        rest: JaxProblem | None,
        loss: Loss | None,
    ) -> None:
        self._loss = loss
        self._own = [call for call in (objective, *(one[0] for one in constraints)) if call]
        self._direct, self._constraints, self._rest = objective, constraints, rest
        self.data = None if rest is None else rest.data
        self._calls = current_entry().calls  # With those that JAX code makes.
        shape = Shape(layout.dim, 0, 0, layout.dtype, layout.dtype)
        cost = _OF_A_CALL._replace(differences=max((c.differences for c in self._calls), default=0))
        if self._rest is not None:
            shape, cost = self._rest.shape, self._rest.cost.beside(cost)
        self.by_differences = self._rest is not None and self._rest.by_differences
        if self._direct is not None:
            self.by_differences = self._direct.differences > 0
            if self._direct.role is Role.RESIDUALS:
                form = self._direct.outputs
                shape = shape._replace(residuals=form.size, masked=form.n_left_out)
        rows = shape.constraints + sum(call.outputs.size for call, *_ in self._constraints)
        self.shape, self.cost = shape._replace(constraints=rows), cost
        self.precision = 0.0
        self.width = max((width_of(call.function.workers) for call in self._own), default=1)
        self._linearized: Any = None  # The last residuals that had a Jacobian, and that Jacobian.
        self._uncredited: list[tuple[np.ndarray, Evaluation, np.ndarray]] = []
        self._counted = self._direct.n_calls if self._direct else 0

    def sample(self, points: np.ndarray, wanted: np.ndarray) -> Evaluation:
        return self._evaluate(points, wanted, expanded=False)

    def expand(self, points: np.ndarray, wanted: np.ndarray) -> Evaluation:
        return self._evaluate(points, wanted, expanded=True)

    def _evaluate(self, points: np.ndarray, wanted: np.ndarray, expanded: bool) -> Evaluation:
        batch = self.shape.blank_batch(len(points), expanded, self.by_differences)
        if not wanted.any():
            return batch
        if self._rest is not None:
            _copy((self._rest.expand if expanded else self._rest.sample)(points, wanted), batch)
            wanted = wanted & (batch.value != np.inf)  # As where a check in JAX code has raised.
        done = np.zeros(len(points), bool)
        self._uncredited.append((points, batch, done))
        with as_in_plain_python():
            for call in self._own:
                call.expect(points[wanted], expanded)
            for index in wanted.nonzero()[0].tolist():
                if self._direct is not None:
                    self._fill_objective(self._direct, batch, index, points[index])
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
        values, _, jacobian = call.evaluate(x, sloped=True)
        if self.shape.residuals:
            fit, self._linearized = of_a_fit(values, jacobian, self._loss), (values, jacobian)
            batch.value[index], batch.gradient[index] = fit.value, fit.gradient
            batch.factor[index] = fit.factor
        else:
            batch.value[index], batch.gradient[index] = values[0], jacobian[0]

    def _robust(self, residuals: np.ndarray) -> np.ndarray:
        return residuals if self._loss is None else self._loss.residuals(residuals)

    def _value_of(self, values: np.ndarray) -> float:
        return dot(values, values) if self.shape.residuals else values[0]

    def _fill_constraints(self, batch: Evaluation, index: int, x: np.ndarray) -> None:
        """Their rows follow those of the constraints in JAX."""
        first = 0 if self._rest is None else self._rest.shape.constraints
        for call, lower, upper in self._constraints:
            rows = index, slice(first, first := first + len(lower))
            values, _, jacobian = call.evaluate(x, sloped=batch.jacobian is not None)
            for part, own in zip(batch.constraints, (values, lower, upper), strict=True):
                part[rows] = own
            if batch.jacobian is not None:
                batch.jacobian[rows] = jacobian

    def allowance(self, max_evals: float) -> int:
        """The evaluations to keep back for `has_wrong_jac`."""
        checks = self._direct is not None and self._direct.function.jac is not None
        return checks * int(min(_CHECKS_SHARE * max_evals, jac_check.MOST_CALLS + noise.MOST_CALLS))

    def measure_noise(self, x0: np.ndarray, max_evals: int, deadline: float) -> None:
        """That of the functions whose differences are taken. Call this first."""
        share = _CHECKS_SHARE * max_evals
        most = share if share >= noise.FEWEST_CALLS else 0
        if deadline < math.inf and most:  # However soon that is, there should be an answer.
            self.sample(x0[None], np.ones(1, bool))
        current_entry().deadline = deadline
        calls = [call for call in checkable(self._calls) if call.differences or self.by_differences]
        with as_in_plain_python():
            self.precision = max((call.precision(most_calls=most) for call in calls), default=0.0)

    def has_wrong_jac(self, x: np.ndarray, allowance: int) -> bool:
        """Each one that is wrong at x gets a warning."""
        with as_in_plain_python():
            calls = checkable(self._calls)
            limits = [allowance if call is self._direct else math.inf for call in calls]
            return any([call.has_wrong_jac(x, n) for call, n in zip(calls, limits, strict=True)])

    def begin_turn(self) -> None:
        """The search knows of all evaluations so far."""
        self._uncredited.clear()
        self._counted = self._direct.n_calls if self._direct else 0

    @property
    def uncounted(self) -> int:
        """The calls of a NumPy objective since `begin_turn`."""
        return self._direct.n_calls - self._counted if self._direct else 0

    def credited(self, search: Search) -> Search:
        """With the best point and the count of what was evaluated since `begin_turn`."""
        for points, batch, done in self._uncredited:
            search = search.offered(ranked(points, batch, done))
        search = search._replace(nfev=search.nfev + self.uncounted)
        self.begin_turn()
        return search

    @property
    def seconds_to_end(self) -> float:
        """About how long a fit's errors and the checks of jac will take, at the pace so far."""
        checks = min(jac_check.MOST_CALLS, 1 + 2 * self.shape.dim)
        calls = (
            (c, bool(self.shape.residuals) * (2 + c.differences) + checks * bool(c.function.jac))
            for c in self._calls
        )
        return sum(count * call.seconds / max(call.n_calls, 1) for call, count in calls)

    def end(self, x: np.ndarray, expanded: bool) -> tuple[Evaluation | None, Any]:
        """As that of a `JaxProblem`. Unless it is `expanded`, that takes a call or two."""
        call, batch, aux = self._direct, None, None
        if self.shape.is_dense and (expanded or self.shape.constraints or call is None):
            batch = self._evaluate(x[None], np.ones(1, bool), expanded)
        if call is None and self._rest is not None and self._rest.data.traced.has_aux:
            aux = outputs(self._rest.data.traced.function, x)[1]
        elif call is not None and (self.shape.residuals or call.has_aux):
            with as_in_plain_python():
                values, flat, _ = call.evaluate(x, sloped=False)
            aux = call.aux.unflatten(flat.astype(x.dtype))
            if self.shape.residuals:
                aux = call.outputs.unflatten(values.astype(x.dtype)), aux
                value = self._value_of(self._robust(values))
                batch = batch or Evaluation(np.array([value], x.dtype))
        at = jax.tree.map(lambda leaf: leaf[0], batch)
        return self._for_errors(at, x) if expanded else at, jax.device_put(aux)

    def _for_errors(self, at: Evaluation, x: np.ndarray) -> Evaluation:
        if self._direct is None and self._rest is not None:
            return self._rest.for_errors(at, x)
        if self._loss is None:
            return at
        factor = factor_of(self._loss.weighted(*self._linearized), self._linearized[0])
        return at._replace(factor=factor.astype(x.dtype))

    def report_errors(self, warn: Callable[[str], None]) -> None:
        """At the end of a search, those that were passed over."""
        raise_if_always(self._calls)
        if self._rest is not None:
            self._rest.report_errors(warn)


def _is_numpy(constraint: Constraint) -> bool:
    return isinstance(constraint.function.fun, NumpyFunction)


def _bound(constraint: Constraint, layout: Layout, hints: Hints) -> tuple[NumpyCall, Any, Any]:
    """A call of its function, and its flat limits."""
    name, fun, args, *_ = constraint.function
    call = NumpyCall(fun, layout, hints, (args, {}), name, Role.CONSTRAINT)
    size = call.outputs.size
    return call, *constraint.sides(np, call.outputs.unflatten(np.zeros(size)), size)


def _copy(part: Any, whole: Any) -> None:
    """Into the first rows of each array of an evaluation, for those that the part has."""
    if isinstance(part, tuple):
        for pair in zip(part, whole, strict=True):
            _copy(*pair)
    elif part is not None:
        whole[tuple(map(slice, part.shape))] = part


def eager_problem(
    objective: Criterion,
    constraints: list[Constraint],
    layout: Layout,
    hints: Hints,
    devices: tuple[Any, ...],
) -> JaxProblem | NumpyProblem:
    """A `NumpyProblem` if any function is NumPy's, or calls one that is."""
    fun, loss, direct, rest = objective.fun, objective.loss, None, None
    if isinstance(fun, NumpyFunction):
        name, role, has_aux = objective.name, objective.role, objective.has_aux
        direct = NumpyCall(fun, layout, hints, (objective.args, {}), name, role, has_aux)
        objective = Criterion(_nothing)
    bound = [_bound(one, layout, hints) for one in constraints if _is_numpy(one)]
    if (others := [one for one in constraints if not _is_numpy(one)]) or direct is None:
        rest = JaxProblem(*pose(objective, others, layout, hints, ()), devices)
        if not current_entry().calls:
            return rest
    return NumpyProblem(layout, direct, bound, rest, loss)
