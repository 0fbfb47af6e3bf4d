"""The interface through which every solver reaches the user's functions, and its form in JAX.

A `Problem` gives the values and the derivatives of a batch of flat points. Compiled code has a
`JaxProblem`, in which a NumPy function is a callback. Code on the host has the `HostProblem` of
`host.py`, which calls NumPy functions directly and compiles the others.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sbgd_jax._arguments.points import Layout
from sbgd_jax._local.geometry import Box, blocked, clip
from sbgd_jax._local.levenberg_marquardt import factor_of
from sbgd_jax._local.loss import Loss
from sbgd_jax._local.solver import Constraints, Evaluation
from sbgd_jax._problem.computation import Cost
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.arrays import (
    Array,
    Namespace,
    barrier,
    dot,
    namespace,
    numpy_rules,
    select,
    vecmat,
)
from sbgd_jax._runtime.cpu.polynomials import by_polynomials
from sbgd_jax._runtime.devices import Devices, memory, on_each, platform_of

# Above this cost of a value, in additions, a CPU gains nothing from a batch, and loses its cache.
_ONE_BY_ONE = 100_000
_WAVES = frozenset({"sin", "cos"})
_STATIC = {"static": True}
# JAX raises one of these when it traces a derivative that a function does not have.
NO_DERIVATIVE_ERRORS = (ValueError, TypeError, NotImplementedError, RuntimeError)


class Problem(Protocol):
    """Points are [n, d]. The rows that are not `wanted` may hold anything, before and after."""

    @property
    def noise(self) -> float:
        """The relative noise that was measured in the values, or 0."""

    def values(self, points: Array, wanted: Array) -> Evaluation:
        """The objective and the constraints."""

    def derivatives(self, points: Array, wanted: Array) -> Evaluation:
        """The objective and the constraints with their derivatives."""


class Shape(NamedTuple):
    """The sizes and dtypes of a problem."""

    dim: int
    residuals: int  # 0 unless it is a fit.
    constraints: int
    dtype: np.dtype
    value_dtype: np.dtype
    masked: int = 0  # So many of the residuals are 0, and do not count as data.
    by_differences: bool = False  # Whether the objective has no derivative of its own.

    def blank_values(self, xp: Namespace, *batch: int) -> Evaluation:
        """Zeros for the objective and the constraints."""
        rows = (xp.zeros((*batch, self.constraints), self.dtype) for _ in Constraints._fields)
        constraints = Constraints(*rows) if self.constraints else None
        return Evaluation(xp.zeros(batch, self.value_dtype), constraints)

    def blank_derivatives(self, xp: Namespace, *batch: int) -> Evaluation:
        """Zeros for those and their derivatives."""

        def zeros(*shape: int) -> Array:
            return xp.zeros((*batch, *shape), self.dtype)

        return self.blank_values(xp, *batch)._replace(
            gradient=zeros(self.dim),
            factor=zeros(self.dim, self.dim + 1) if self.residuals else None,
            jacobian=zeros(self.constraints, self.dim) if self.constraints else None,
        )

    def blank_batch(self, count: int, with_derivatives: bool) -> Evaluation:
        """Zeros in NumPy, in the form that a `Problem` gives."""
        if with_derivatives:
            return self.blank_derivatives(np, count)
        blank = self.blank_values(np, count)
        if not (self.by_differences and self.residuals):
            return blank
        return blank._replace(residuals=np.zeros((count, self.residuals), self.value_dtype))

    @property
    def is_dense(self) -> bool:
        """Whether each step solves a dense system: in a fit, and under constraints."""
        return bool(self.residuals or self.constraints)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class JaxProblem:
    """The `Problem` of compiled code, with its functions of one flat point.

    All the data is in the leaves, so that trials with different data can run together. The swarms'
    engine makes its own batches from the functions of one point.
    """

    value: Callable[[jax.Array], jax.Array]
    value_and_gradient: Callable[[jax.Array], tuple[jax.Array, jax.Array]]
    box: Box
    layout: Layout = dataclasses.field(metadata=_STATIC)
    shape: Shape = dataclasses.field(metadata=_STATIC)
    cost: Cost = dataclasses.field(metadata=_STATIC)
    reverse_mode: bool = dataclasses.field(
        metadata=_STATIC
    )  # Whether the gradient is taken in reverse mode.
    axes: loops.Axes = dataclasses.field(
        metadata=_STATIC
    )  # Those of a user's `shard_map` along which the problem varies.
    noise: float = dataclasses.field(default=0.0, metadata=_STATIC)
    devices: Devices = dataclasses.field(default=(), metadata=_STATIC)  # Those that share a batch.
    # A fit has these. Its functions give the residuals before the loss, with None for aux.
    residuals: Partial | None = None
    with_residual_jacobian: Partial | None = None
    loss: Loss | None = None
    # A constrained problem has these. Its functions give (values, (lower, upper)).
    constraints: Partial | None = None
    with_constraint_jacobian: Partial | None = None

    def values(self, points: jax.Array, wanted: jax.Array) -> Evaluation:
        return self._in_a_batch(JaxProblem.values_at, points, wanted)

    def derivatives(self, points: jax.Array, wanted: jax.Array) -> Evaluation:
        return self._in_a_batch(JaxProblem.derivatives_at, points, wanted)

    def values_at(self, x: jax.Array) -> Evaluation:
        """Differences in a fit are taken of its residuals, so it then gives those too."""
        rows = None if self.constraints is None else _as_constraints(self.constraints(x))
        if self.residuals is None or not self.shape.by_differences:
            return Evaluation(self.value(x), rows)
        residuals = self.residuals(x)[0]
        residuals = residuals if self.loss is None else self.loss.residuals(residuals)
        return Evaluation(jnp.sum(residuals**2), rows, residuals)

    def refuse_if_derivatives_cannot_fit(self) -> None:
        """Raise if those of a single point would not."""
        if self.cost.stored > (available := memory()):
            raise ValueError(
                f"One derivative of the function keeps {self.cost.stored / 1e9:,.1f} GB from the "
                f"steps of a scan, and the memory is {available / 1e9:,.1f} GB. Nest two scans, "
                "with jax.checkpoint round the inner one, so that most steps are computed again."
            )

    def derivatives_at(self, x: jax.Array) -> Evaluation:
        self.refuse_if_derivatives_cannot_fit()
        if self.with_residual_jacobian is None:
            value, gradient = self.value_and_gradient(x)
            at = Evaluation(value, gradient=gradient)
        else:
            jacobian, (residuals, _) = self.with_residual_jacobian(x)
            with numpy_rules():
                at = of_a_fit(residuals, jacobian.astype(x.dtype), self.loss)
        if self.with_constraint_jacobian is None:
            return at
        jacobian, rows = self.with_constraint_jacobian(x)
        return at._replace(constraints=_as_constraints(rows), jacobian=jacobian)

    def robust_factor(self, x: jax.Array) -> jax.Array:
        """The `factor` from which the errors of a fit with a robust loss follow."""
        assert self.loss is not None and self.with_residual_jacobian is not None
        jacobian, (residuals, _) = self.with_residual_jacobian(x)
        return factor_of(self.loss.weighted(residuals, jacobian.astype(x.dtype)), residuals)

    def faster(self, at: Callable[["JaxProblem", jax.Array], Evaluation]) -> Partial:
        """`values_at` or `derivatives_at`, in which a fit takes its sines from polynomials.

        A fit's time goes into its model at the data, and a CPU does not vectorise XLA's own sines.
        """
        if self.with_residual_jacobian is None or not self.cost.elementary & _WAVES:
            return Partial(at, self)
        return Partial(partial(by_polynomials, _WAVES), Partial(at, self))

    def objective_alone(self) -> "JaxProblem":
        """The problem without the functions of a fit and of constraints, and without their data."""
        fit: Any = {"residuals": None, "with_residual_jacobian": None, "loss": None}
        return dataclasses.replace(self, constraints=None, with_constraint_jacobian=None, **fit)

    def raw_gradient(self, x: jax.Array) -> jax.Array:
        """The gradient, whatever the bounds."""
        return self.value_and_gradient(x)[1]

    def project(self, x: jax.Array) -> jax.Array:
        """The nearest point of the box."""
        return clip(self.box, x)

    def blocked(self, x: jax.Array, uphill: jax.Array) -> jax.Array:
        """The coordinates in which the box stops a move against `uphill`."""
        return blocked(self.box, x, uphill)

    def gradient(self, x: jax.Array) -> jax.Array:
        """The gradient, without the components that push against a bound."""
        gradient = self.raw_gradient(x)
        return gradient if self.box is None else jnp.where(self.blocked(x, gradient), 0, gradient)

    def _in_a_batch(
        self, at: Callable[..., Evaluation], points: jax.Array, wanted: jax.Array
    ) -> Evaluation:
        if not self.devices:
            return _batch(self.cost, self.faster(at), points, wanted)
        shared = partial(on_devices, self.devices, self.cost, self.faster(at))
        return balanced(shared, len(self.devices), points, wanted)


def _as_constraints(output: tuple[jax.Array, tuple[jax.Array, jax.Array]]) -> Constraints:
    return Constraints(output[0], *output[1])


def of_a_fit(residuals: Array, jacobian: Array, loss: Loss | None = None) -> Evaluation:
    """The value, gradient and factor of a sum of squares, or of a robust loss."""
    if loss is not None:
        residuals, jacobian = loss.linearized(residuals, jacobian)
    gradient = 2 * vecmat(residuals.astype(jacobian.dtype), jacobian)
    return Evaluation(
        dot(residuals, residuals), gradient=gradient, factor=factor_of(jacobian, residuals)
    )


def is_one_by_one(cost: Cost) -> bool:
    """Under vmap, a loop runs as long as its slowest point needs, and a callback may not run."""
    is_slower = platform_of() == "cpu" and (cost.loops or cost.work > _ONE_BY_ONE)
    return is_slower or (cost.may_raise and not cost.batches_checks)


def only_wanted(points: Array, wanted: Array) -> Array:
    """The points with a wanted one in the place of each other, at which a check might fail."""
    return select(wanted, points, points[wanted.argmax()][None])


def side_by_side(function: Partial, points: jax.Array) -> Evaluation:
    """With the batch axis last, along which a CPU vectorises."""
    return jax.tree.map(lambda all: jnp.moveaxis(all, -1, 0), jax.vmap(function, 1, -1)(points.T))


def _batch(cost: Cost, function: Partial, points: jax.Array, wanted: jax.Array) -> Evaluation:
    def at_once(points: jax.Array) -> Evaluation:
        return barrier(side_by_side(function, barrier(points)))

    def if_wanted(evaluate: Callable[..., Evaluation], x: jax.Array, flag: Array) -> Evaluation:
        def nothing(x: jax.Array) -> Evaluation:
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, x))

        return loops.cond(flag, evaluate, nothing, x)

    if cost.on_host or is_one_by_one(cost):
        return jax.lax.map(lambda row: if_wanted(function, *row), (points, wanted))
    if cost.may_raise:
        return if_wanted(at_once, only_wanted(points, wanted), wanted.any())
    return at_once(points)


def balanced(
    evaluate: Callable[..., Evaluation], n_devices: int, points: Array, wanted: Array
) -> Evaluation:
    """`evaluate(points, wanted)` on rows in an order that gives each device as many wanted ones."""
    xp, count = namespace(wanted), len(wanted)
    # Each device takes one block, with every n-th row of `order`. Ranks from `count` are padding.
    order = xp.argsort(~wanted, stable=True)
    ranks = np.arange(count + -count % n_devices).reshape(-1, n_devices).T.ravel()
    rows = order[np.minimum(ranks, count - 1)]
    batch = evaluate(points[rows], wanted[rows] & (ranks < count))
    back = xp.asarray(np.argsort(ranks))[xp.argsort(order)]
    return jax.tree.map(lambda leaf: leaf[back], batch)


def on_devices(
    devices: Devices, cost: Cost, function: Partial, points: jax.Array, wanted: jax.Array
) -> Evaluation:
    """A function of one point on a batch, of which each device takes a share."""
    return on_each(devices, lambda _, *own: _batch(cost, *own), function, points, wanted)
