"""A problem of the global search: an objective or residuals, and constraints, traced together."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sbgd_jax._arguments.points import Layout
from sbgd_jax._inputs.calling import as_scalar, flat_output, lifted
from sbgd_jax._inputs.computation import split
from sbgd_jax._inputs.constraints import Constraint, combined
from sbgd_jax._inputs.data import without_masked
from sbgd_jax._inputs.entry import current_entry
from sbgd_jax._inputs.jacobians import with_jacobian
from sbgd_jax._inputs.numpy_call import Role
from sbgd_jax._inputs.numpy_function import NumpyFunction
from sbgd_jax._inputs.site import Hints
from sbgd_jax._inputs.tracing import Traced, flat_objective, trace_in_stages
from sbgd_jax._local.levenberg_marquardt import factor_of
from sbgd_jax._local.loss import Loss
from sbgd_jax._local.solver import Constraints, Evaluation
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.arrays import numpy_rules
from sbgd_jax._runtime.cpu.polynomials import by_polynomials
from sbgd_jax._runtime.programs import is_eager
from sbgd_jax._search.derivatives import of_a_fit
from sbgd_jax._search.evaluation import Functions
from sbgd_jax._search.plan import Shape
from sbgd_jax._swarm.objective import Cost

_WAVES = frozenset({"sin", "cos"})


class Criterion(NamedTuple):
    """`fun(x, *args)`. With `squares` it gives residuals."""

    fun: Any
    args: tuple[Any, ...] = ()
    has_aux: bool = False
    squares: bool = False
    loss: Loss | None = None

    @property
    def name(self) -> str:
        return "residuals" if self.squares else "fun"

    @property
    def role(self) -> Role:
        return Role.RESIDUALS if self.squares else Role.VALUE


class Posed(NamedTuple):
    """Functions of a flat point, as pytrees of their data. For a fit, aux is (residuals, aux)."""

    traced: Traced
    constraints: Any = None  # It gives (values, (lower, upper)).
    residuals: Any = None  # Only for a fit that takes differences of them.
    # The next two give a Jacobian with the outputs, and are None until the trace is completed.
    normals: Any = None
    jacobian: Any = None
    loss: Loss | None = None  # The Jacobian is that of the residuals without it.

    @property
    def cost(self) -> Cost:
        cost = self.traced.cost
        return cost if self.constraints is None else cost.beside(self.constraints.func.cost)

    @property
    def n_constraints(self) -> int:
        return 0 if self.constraints is None else self.constraints.func.jaxpr.outvars[0].aval.size

    @property
    def sample(self) -> Partial:
        return Partial(_sample, self.traced.value, self.residuals, self.constraints)


def _constraints(output: Any) -> Constraints:
    return Constraints(output[0], *output[1])


def _sample(value: Any, residuals: Any, constraints: Any, x: jax.Array) -> Evaluation:
    limits = None if constraints is None else _constraints(constraints(x))
    if residuals is None:
        return Evaluation(value(x), limits)
    return Evaluation(jnp.sum((flat := residuals(x)) ** 2), limits, flat)


def _expand(both: Any, jacobian: Any, normals: Any, loss: Loss | None, x: jax.Array) -> Evaluation:
    if jacobian is None:
        value, gradient = both(x)
        at = Evaluation(value, gradient=gradient)
    else:
        matrix, (residuals, _) = jacobian(x)
        with numpy_rules():
            at = of_a_fit(residuals, matrix.astype(x.dtype), loss)
    if normals is None:
        return at
    matrix, output = normals(x)
    return at._replace(constraints=_constraints(output), jacobian=matrix)


def robust_factor(posed: Posed, x: jax.Array) -> jax.Array:
    """The `factor` from which the errors of a fit with a robust loss follow."""
    assert posed.loss is not None
    matrix, (residuals, _) = posed.jacobian(x)
    return factor_of(posed.loss.weighted(residuals, matrix.astype(x.dtype)), residuals)


def functions_of(posed: Posed, precision: float = 0.0, devices: tuple[Any, ...] = ()) -> Functions:
    """What the search evaluates. This may trace a gradient, so call it in compiled code."""
    traced = posed.traced
    both = flat_objective(traced, None).value_and_gradient if posed.jacobian is None else None
    functions = posed.sample, Partial(_expand, both, posed.jacobian, posed.normals, posed.loss)
    # A fit's time goes into its model at the data, and a CPU does not vectorise XLA's own sines.
    if posed.jacobian is not None and posed.cost.elementary & _WAVES:
        fast = functools.partial(by_polynomials, _WAVES)
        functions = Partial(fast, functions[0]), Partial(fast, functions[1])
    return Functions(*functions, posed.cost, loops.axes_of(traced.point), precision, devices)


def _traced_through(loss: Loss, residuals: jax.Array) -> jax.Array:
    try:
        return loss.residuals(residuals)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "loss must return rho, rho' and rho'' at z. Write it with jax.numpy, or make an eager "
            "call with residuals from sbgd.from_numpy."
        ) from error


def pose(
    objective: Criterion,
    constraints: list[Constraint],
    layout: Layout,
    hints: Hints,
    inputs: Any,
) -> tuple[Posed, Shape, Callable[[], Posed]]:
    """A trace that is good for values, its shape, and the way to complete it for derivatives.

    `inputs` are as in `trace`.
    """
    (fun, args, has_aux, squares, loss), name, masked = objective, objective.name, 0
    if squares and not isinstance(fun, NumpyFunction):
        fun, args, masked = without_masked(fun, args, has_aux, layout, hints)
    call, arrays = lifted(fun, args, layout, hints, name, objective.role, has_aux)
    if isinstance(fun, NumpyFunction):
        masked = current_entry().calls[-1].outputs.n_left_out
    sizes = []

    def residuals(arrays: list[Any], x: jax.Array) -> Any:
        output, aux = call(arrays, x)
        flat = flat_output(output, name, complex_too=True)
        flat = flat if flat.dtype == jnp.float64 else flat.astype(layout.dtype)
        sizes.append(len(flat))
        return loops.varied(flat, loops.axes_of(x)), (output, aux)

    def robust(arrays: list[Any], x: jax.Array) -> Any:
        flat, aux = residuals(arrays, x)
        return flat if loss is None else _traced_through(loss, flat), aux

    def sum_of_squares(arrays: list[Any], x: jax.Array) -> Any:
        flat, aux = robust(arrays, x)
        return jnp.sum(flat**2), aux

    rows, data = combined(constraints, layout, hints) if constraints else (None, [])
    function = sum_of_squares if squares else as_scalar(call)
    traced, with_gradient = trace_in_stages(function, arrays, layout, (inputs, data))
    posed = Posed(traced, rows and split(rows, data, traced.point))
    if squares and not sizes[0]:
        raise ValueError("residuals returns no numbers.")
    posed = posed if posed.n_constraints else Posed(traced)
    if squares and traced.cost.differences:
        posed = posed._replace(residuals=split(lambda *all: robust(*all)[0], arrays, traced.point))

    @functools.cache
    def complete() -> Posed:
        # An eager fit needs no gradient but the Jacobian's.
        whole = posed._replace(traced=traced if squares and is_eager(traced) else with_gradient())
        if squares:
            flat = with_jacobian(
                lambda *all: (residuals(*all)[0], None), arrays, traced.point, sizes[0], name
            )
            whole = whole._replace(jacobian=flat, loss=loss)
        if rows is None or not posed.n_constraints:
            return whole
        return whole._replace(
            normals=with_jacobian(rows, data, traced.point, posed.n_constraints, "constraints")
        )

    counts = layout.dim, sizes[0] if squares else 0, posed.n_constraints
    dtypes = np.dtype(layout.dtype), np.dtype(traced.height_dtype)
    return posed, Shape(*counts, *dtypes, masked), complete
