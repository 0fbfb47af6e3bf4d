"""Values and derivatives at the trials of some descents, and what they cost in evaluations.

A function without a gradient is called as sparingly as it can be. Its value comes first, and a
trial that is too high needs no more. While the search explores, the derivatives are then forward
differences. The last digits need the central differences that the problem itself takes.

Where workers would else be idle, a trial's differences go out in one batch with its value, so that
a step takes the time of one call (Gerber and Furrer, "optimParallel", The R Journal 11, 2019).
"""

from typing import NamedTuple

import jax

from sbgd_jax._local.geometry import precision
from sbgd_jax._local.solver import Descent, Evaluation
from sbgd_jax._local.verify import Test
from sbgd_jax._problem.differences import forward_ends, moved, slopes
from sbgd_jax._problem.problem import Problem, of_a_fit
from sbgd_jax._runtime.arrays import Array, finite_or_zero, namespace, select
from sbgd_jax._search.plan import Plan
from sbgd_jax._search.space import Space


class Counts(NamedTuple):
    values: Array
    gradients: Array


def evaluate(
    problem: Problem, plan: Plan, space: Space, asks: Descent | Test, wanted: Array, precise: bool
) -> tuple[Evaluation, Counts]:
    """The rows that are not `wanted` have the value NaN, and unknown derivatives are NaN too."""
    xp, trials = namespace(wanted), select(wanted, asks.trial, space.x0)
    if not plan.shape.by_differences:
        new, count = problem.derivatives(trials, wanted), wanted.sum()
        counts = Counts(count * (1 + plan.differences), count)
        return new._replace(value=xp.where(wanted, new.value, xp.nan)), counts

    if plan.speculates and not precise:
        return _at_once(problem, plan, space, trials, wanted)
    at = problem.values(trials, wanted)
    sloped = wanted & (at.value <= asks.ceiling) & xp.isfinite(at.value)
    if precise:
        new = problem.derivatives(trials, sloped)
    else:
        points, who, steps = _neighbours(problem, space, trials, sloped)
        new = _with_slopes(at, problem.values(points, who), steps)
    new = new._replace(
        value=xp.where(wanted, at.value, xp.nan),
        constraints=at.constraints,
        gradient=select(sloped, new.gradient, xp.nan),
    )
    return new, Counts(wanted.sum() + (plan.price(precise) - 1) * sloped.sum(), sloped.sum())


def _at_once(
    problem: Problem, plan: Plan, space: Space, x: Array, wanted: Array
) -> tuple[Evaluation, Counts]:
    xp, (points, who, steps) = namespace(x), _neighbours(problem, space, x, wanted)
    both = problem.values(xp.concatenate([x, points]), xp.concatenate([wanted, who]))
    at = jax.tree.map(lambda leaf: leaf[: len(x)], both)
    new = _with_slopes(at, jax.tree.map(lambda leaf: leaf[len(x) :], both), steps)
    new = new._replace(value=xp.where(wanted, at.value, xp.nan), constraints=at.constraints)
    return new, Counts(wanted.sum() * plan.price(precise=False), wanted.sum())


def _neighbours(problem: Problem, space: Space, x: Array, who: Array) -> tuple[Array, Array, Array]:
    """For forward differences: the points [n d, d], those that are wanted, and the steps [n, d]."""
    xp, (count, dim) = namespace(x), x.shape
    ends = forward_ends(x, space.box, space.unit_at(x), max(precision(x), problem.noise))
    wanted = xp.repeat(who, dim)
    if space.integers is not None:
        ends, wanted = xp.where(space.integers, x, ends), wanted & ~xp.tile(space.integers, count)
    points = moved(x[:, None], ends[:, None], xp.arange(dim)[:, None])
    return points.reshape(count * dim, dim), wanted, ends - x


def _with_slopes(at: Evaluation, beside: Evaluation, steps: Array) -> Evaluation:
    count, dim = steps.shape

    def jacobian(here: Array, there: Array) -> Array:
        found = slopes(here.reshape(count, -1), there.reshape(count, dim, -1), steps)
        return finite_or_zero(found).astype(steps.dtype).mT

    new = Evaluation(at.value, gradient=jacobian(at.value, beside.value)[:, 0])
    if at.residuals is not None:
        new = of_a_fit(at.residuals, jacobian(at.residuals, beside.residuals))
    if at.constraints is not None and beside.constraints is not None:
        new = new._replace(jacobian=jacobian(at.constraints.values, beside.constraints.values))
    return new
