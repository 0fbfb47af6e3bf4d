"""Derivatives of a solution by the implicit function theorem: right, or else NaN."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial

from sbgd_jax._inference.conditions import End, Minimum, examine
from sbgd_jax._inference.hessian import batch_size, product_at
from sbgd_jax._local.geometry import Box
from sbgd_jax._problem.computation import computation_of
from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._problem.tracing import with_trial_data
from sbgd_jax._results.status import FAILURES, is_among
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.arrays import full_precision

Solution: TypeAlias = tuple[jax.Array, jax.Array, Any]  # x, the value, and the user's aux.
_T = TypeVar("_T")


@jax.custom_jvp
def _stationary(objective: JaxProblem, minimum: Minimum) -> jax.Array:
    """The minimizer, as a function of the objective's data and bounds."""
    return minimum.x


@_stationary.defjvp
def _stationary_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    (objective, minimum), change = primals, tangents[0]
    x, free = _stationary(*primals), minimum.free  # So that this rule has a derivative in turn.
    move = _along_bounds(objective, minimum, change.box)

    def solve(product: Callable[[jax.Array], jax.Array], rhs: jax.Array) -> jax.Array:
        with loops.varying(objective.axes):
            return minimum.hessian.solve(product, rhs)

    # The second pass removes what rounding has left of the push, which matters in a stiff valley.
    for _ in range(2):
        inputs, changes = (objective.value_and_gradient, x), (change.value_and_gradient, move)
        push = jnp.where(free, jax.jvp(lambda both, x: both(x)[1], inputs, changes)[1], 0)
        shift = jax.lax.custom_linear_solve(
            product_at(objective, x, free), push, solve, symmetric=True
        )
        # In a `shard_map`, a solve is typed as varying with all the data that it reads.
        spare_axes = tuple(loops.axes_of(shift) - objective.axes)
        move -= jnp.where(free, jax.lax.pmean(shift, spare_axes), 0)
    return x, move


def _along_bounds(objective: JaxProblem, minimum: Minimum, change: Box) -> jax.Array:
    """How the coordinates that bounds hold move with them."""
    if objective.box is None or change is None:
        return jnp.zeros_like(minimum.x)
    x, (lower, upper) = minimum.x, objective.box
    on_lower = (x <= lower) & ~((x >= upper) & (objective.raw_gradient(x) < 0))
    return jnp.where(minimum.free, 0, jnp.where(on_lower, change[0], change[1]))


def _or_nan(known: bool | jax.Array, tangent: jax.Array, source: jax.Array) -> jax.Array:
    """The tangent where it is known, and elsewhere NaN times `source`.

    In reverse mode that NaN arises only where the result is used, so one failed trial spoils no
    other. A linear solve is the one operation of JAX whose transpose can be any function.
    """
    nan = jax.lax.custom_linear_solve(
        lambda same: same,
        jnp.broadcast_to(source.astype(tangent.dtype), tangent.shape),
        lambda _, forward: forward + jnp.nan,
        lambda _, backward: jnp.where(backward != 0, jnp.nan, backward),
    )
    return jnp.where(known, tangent, nan)


def _is_float(leaf: jax.Array | SymbolicZero) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


@jax.custom_jvp
def attach(objective: JaxProblem, function: Partial, end: End, trusted: jax.Array) -> Solution:
    """(x, fun, aux) at an end, with the derivatives of the minimum there by the objective's data.

    `function` gives the value and aux. Where `trusted` is false, the derivatives are NaN.
    """
    has_aux = jax.tree.leaves(aux := jax.eval_shape(function, end.x)[1])
    return *end, function(end.x)[1] if has_aux else aux


@full_precision()  # A user's own derivative rules are traced in here, after the call has returned.
def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    outputs, (leaves, structure) = attach(*primals), jax.tree.flatten(primals[:2])
    changes = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents[:2]))
        if not isinstance(tangent, SymbolicZero) and _is_float(tangent)
    }
    if not changes:
        zeros = jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), outputs)
        return outputs, zeros
    objective, _, end, trusted = jax.lax.stop_gradient(primals)
    with loops.varying(objective.axes):
        minimum = examine(objective, loops.varied(end), trusted)
    source = _total(list(changes.values()), objective.axes)

    def filled(data: dict[int, jax.Array]) -> tuple[JaxProblem, Partial]:
        return jax.tree.unflatten(structure, [data.get(i, leaf) for i, leaf in enumerate(leaves)])

    # The masks keep the NaNs of a failed trial out of what the trials share.
    data = {index: leaves[index] for index in changes}
    changes = {i: _masked(minimum.smooth, tangent) for i, tangent in changes.items()}
    solvable = {i: _masked(minimum.regular.any(), tangent) for i, tangent in changes.items()}
    x, x_change = jax.jvp(lambda data: _stationary(filled(data)[0], minimum), (data,), (solvable,))
    x_change = _or_nan(minimum.regular, x_change, source)

    # The free coordinates are at a stationary point, so their move does not change the value.
    def value(data: dict[int, jax.Array]) -> jax.Array:
        objective = filled(data)[0]
        if objective.box is None:
            return objective.value(x)
        held = _along_bounds(objective, minimum, objective.box)
        return objective.value(jnp.where(minimum.free, x, held))

    fun_change = _or_nan(minimum.smooth, jax.jvp(value, (data,), (changes,))[1], source)
    aux_change = outputs[2]
    if jax.tree.leaves(aux_change):
        aux_change = jax.jvp(
            lambda data, x: filled(data)[1](x)[1],
            (data, x),
            (changes, jnp.where(minimum.smooth, x_change, 0)),
        )[1]
        aux_change = jax.tree.map(
            lambda leaf: _or_nan(minimum.smooth, leaf, source) if _is_float(leaf) else leaf,
            aux_change,
        )
    return outputs, (x_change, fun_change, aux_change)


attach.defjvp(_attach_jvp, symbolic_zeros=True)


def _masked(keep: jax.Array, tangent: jax.Array) -> jax.Array:
    """In a `shard_map`, data that the devices share is kept if any of them keeps it."""
    votes = jax.lax.psum(keep.astype(np.int32), tuple(loops.axes_of(keep) - loops.axes_of(tangent)))
    return jnp.where(votes > 0, tangent, 0)


def _total(tangents: list[jax.Array], axes: loops.Axes) -> jax.Array:
    """One number that depends on all the tangents, as the `source` of `_or_nan`."""
    sums = [jnp.real(jnp.sum(tangent)).astype(np.float32) for tangent in tangents]
    spread = [jax.lax.psum(one, tuple(loops.axes_of(one) - axes)) for one in sums]
    return loops.varied(sum(spread[1:], spread[0]), axes)


@jax.custom_jvp
def without_derivative(tree: _T, source: jax.Array) -> _T:
    """The tree unchanged, with NaN derivatives by `source` instead of silent zeros."""
    return tree


@without_derivative.defjvp
def _without_derivative_jvp(primals: tuple, tangents: tuple) -> tuple[ArrayTree, ArrayTree]:
    def unknown(leaf: jax.Array, tangent: jax.Array) -> jax.Array:
        return _or_nan(False, tangent, jnp.sum(tangents[1])) if _is_float(leaf) else tangent

    return primals[0], jax.tree.map(unknown, primals[0], tangents[0])


@jax.custom_jvp
def derivative_where(known: jax.Array, tree: _T) -> _T:
    """The tree unchanged. Its derivatives are NaN, unless they are `known`."""
    return tree


def _derivative_where_jvp(primals: tuple, tangents: tuple) -> tuple[ArrayTree, ArrayTree]:
    def masked(tangent: jax.Array | SymbolicZero) -> jax.Array | SymbolicZero:
        if isinstance(tangent, SymbolicZero) or not _is_float(tangent):
            return tangent
        known = _masked(primals[0], jnp.ones_like(tangent)) != 0
        return _or_nan(known, tangent, tangent)

    return derivative_where(*primals), jax.tree.map(masked, tangents[1])


derivative_where.defjvp(_derivative_where_jvp, symbolic_zeros=True)


def attach_each(
    objective: JaxProblem,
    function: Partial,
    x: jax.Array,
    fun: jax.Array,
    status: jax.Array,
    *,
    trial_data: Sequence[jax.Array] = (),
) -> Solution:
    """`attach` for flat solutions [m, d] with these statuses, and with any data of their own."""

    def one(row: tuple[End, jax.Array, Sequence[jax.Array]]) -> Solution:
        end, trusted, own = row
        return attach(with_trial_data(objective, own), with_trial_data(function, own), end, trusted)

    rows, at_once = (End(x, fun), ~is_among(status, FAILURES), trial_data), len(x)
    if jax.tree.leaves(computation_of(function).outputs[1]) or objective.cost.stored:
        at_once = min(batch_size(objective), len(x))
    return jax.vmap(one)(rows) if at_once == len(x) else jax.lax.map(one, rows, batch_size=at_once)
