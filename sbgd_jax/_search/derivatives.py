"""Values and derivatives at the trials of some descents, and what they cost in evaluations.

A function without a gradient is called as sparingly as it can be. Its value comes first, and a
trial that is too high needs no more. While the search explores, the derivatives are then forward
differences, (f(x + h e_i) - f(x)) / h with h the root of the precision times x's size (Nocedal and
Wright, section 8.1). The last digits need the function's own central differences.

Where workers would else be idle, a trial's differences go out in one batch with its value, so that
a step takes the time of one call (Gerber and Furrer, "optimParallel", The R Journal 11, 2019).
"""

from typing import NamedTuple

import jax

from sbgd_jax._local.geometry import precision
from sbgd_jax._local.levenberg_marquardt import factor_of
from sbgd_jax._local.loss import Loss
from sbgd_jax._local.solver import Descent, Evaluation
from sbgd_jax._local.verify import Test
from sbgd_jax._runtime.arrays import Array, dot, finite_or_zero, namespace, select, vecmat
from sbgd_jax._search.evaluation import Evaluator
from sbgd_jax._search.plan import Plan
from sbgd_jax._search.space import Space


class Counts(NamedTuple):
    values: Array
    gradients: Array


def evaluate(
    evaluator: Evaluator,
    plan: Plan,
    space: Space,
    asks: Descent | Test,
    wanted: Array,
    precise: bool,
) -> tuple[Evaluation, Counts]:
    """The rows that are not `wanted` have the value NaN, and unknown derivatives are NaN too."""
    xp, trials = namespace(wanted), select(wanted, asks.trial, space.x0)
    if not plan.by_differences:
        new, count = evaluator.expand(trials, wanted), wanted.sum()
        counts = Counts(count * (1 + plan.differences), count)
        return new._replace(value=xp.where(wanted, new.value, xp.nan)), counts

    if plan.speculates and not precise:
        return _at_once(evaluator, plan, space, trials, wanted)
    at = evaluator.sample(trials, wanted)
    sloped = wanted & (at.value <= asks.ceiling) & xp.isfinite(at.value)
    if precise:
        new = evaluator.expand(trials, sloped)
    else:
        points, who = _stencil(evaluator, space, trials, sloped)
        new = _forward(trials, at, points, evaluator.sample(points, who))
    new = new._replace(
        value=xp.where(wanted, at.value, xp.nan),
        constraints=at.constraints,
        gradient=select(sloped, new.gradient, xp.nan),
    )
    return new, Counts(wanted.sum() + (plan.price(precise) - 1) * sloped.sum(), sloped.sum())


def _at_once(
    evaluator: Evaluator, plan: Plan, space: Space, x: Array, wanted: Array
) -> tuple[Evaluation, Counts]:
    xp, (points, who) = namespace(x), _stencil(evaluator, space, x, wanted)
    both = evaluator.sample(xp.concatenate([x, points]), xp.concatenate([wanted, who]))
    at = jax.tree.map(lambda leaf: leaf[: len(x)], both)
    new = _forward(x, at, points, jax.tree.map(lambda leaf: leaf[len(x) :], both))
    new = new._replace(value=xp.where(wanted, at.value, xp.nan), constraints=at.constraints)
    return new, Counts(wanted.sum() * plan.price(precise=False), wanted.sum())


def _stencil(evaluator: Evaluator, space: Space, x: Array, who: Array) -> tuple[Array, Array]:
    """The points [n d, d] of the forward differences, and those that are wanted."""
    xp, (count, dim) = namespace(x), x.shape
    step = max(precision(x), evaluator.precision) ** 0.5 * xp.maximum(
        abs(x), xp.minimum(space.unit_at(x), 1)
    )
    if space.box is None:
        ends = x + step
    else:
        lower, upper = space.box
        forth = (x + step <= upper) | (upper - x > x - lower)
        ends = xp.where(forth, xp.minimum(x + step, upper), xp.maximum(x - step, lower))
    wanted = xp.repeat(who, dim)
    if space.integers is not None:
        ends, wanted = xp.where(space.integers, x, ends), wanted & ~xp.tile(space.integers, count)
    points = xp.where(xp.eye(dim, dtype=bool), ends[:, None], x[:, None])
    return points.reshape(count * dim, dim), wanted


def _forward(x: Array, at: Evaluation, points: Array, beside: Evaluation) -> Evaluation:
    (count, dim), xp = x.shape, namespace(x)
    ends = xp.diagonal(points.reshape(count, dim, dim), axis1=1, axis2=2)

    def jacobian(there: Array, here: Array) -> Array:
        change = there.reshape(count, dim, -1) - here.reshape(count, 1, -1)
        return finite_or_zero(change / (ends - x)[..., None]).astype(x.dtype).mT

    new = Evaluation(at.value, gradient=jacobian(beside.value, at.value)[:, 0])
    if at.residuals is not None:
        new = of_a_fit(at.residuals, jacobian(beside.residuals, at.residuals))
    if at.constraints is not None and beside.constraints is not None:
        new = new._replace(jacobian=jacobian(beside.constraints.values, at.constraints.values))
    return new


def of_a_fit(residuals: Array, jacobian: Array, loss: Loss | None = None) -> Evaluation:
    if loss is not None:
        residuals, jacobian = loss.linearized(residuals, jacobian)
    gradient = 2 * vecmat(residuals.astype(jacobian.dtype), jacobian)
    return Evaluation(
        dot(residuals, residuals), gradient=gradient, factor=factor_of(jacobian, residuals)
    )
