"""Levenberg-Marquardt in its trust-region form.

It minimizes f(x) = |r(x)|^2 for lower <= x <= upper. With J the Jacobian of r, a step s solves

    minimize |r + J s|^2  subject to  |D s| <= radius                                         (1)

in the coordinates that no bound holds, and is clipped to the box. The diagonal D follows the norms
of J's columns, so the steps do not depend on the units of x. J comes only as the factor of
[J r] = Q [R z], because J'J has the square of its condition number. If R / D = U diag(sigma) V',

    D s = -V (sigma / (sigma^2 + damping)) U'z                                                (2)

solves (1), for the least damping >= 0 that keeps the step within the radius. A thorough descent
begins with no radius at all, and so tries every length of step, whatever the size of x. Where
no such descent will follow, one that `lifts` does so once, when it would end on a damped step.

The valley of a exp(b t) is straight in log a, and so curved in a that the steps crawl. So a descent
that has lasted moves its fastest coordinate to x exp(s / x) in the place of x + s, which is the
same to first order. It changes between the two ways whenever a step gains less than it should.

References: J. J. Moré, "The Levenberg-Marquardt algorithm: implementation and theory", Lecture
Notes in Mathematics 630 (1978). For D, J. E. Dennis, D. M. Gay and R. E. Welsch, "An adaptive
nonlinear least-squares algorithm", ACM TOMS 7 (1981).
"""

import dataclasses
import math
from typing import NamedTuple

from sbgd_jax._local import solver
from sbgd_jax._local.geometry import Box, blocked, clip, is_near, precision, rounding
from sbgd_jax._local.line_search import ARMIJO
from sbgd_jax._local.solver import Descent, Evaluation, Tolerance
from sbgd_jax._local.svd import svd
from sbgd_jax._runtime.arrays import (
    Array,
    barrier,
    dot,
    finite_or_zero,
    matvec,
    namespace,
    norm,
    positive_or_one,
    repeat_while,
    select,
    vecmat,
)

POOR, GOOD = 0.25, 0.75  # Moré's thresholds for the actual over the predicted reduction.
SCALE_MEMORY = 0.6  # D shrinks by at most this factor in a step, as in Dennis, Gay and Welsch.
LASTED = 20  # After so many trials, a descent tries steps in a logarithm.
RADIUS_SLACK = 1.1  # A step may be this much too long, as in Moré's paper.


def factor_of(jacobian: Array, residuals: Array) -> Array:
    """[R z] from J [..., k, d] and r [..., k]. An entry that is not finite counts as 0."""
    xp, (*batch, count, dim) = namespace(jacobian), jacobian.shape
    both = xp.concatenate([jacobian, residuals[..., None].astype(jacobian.dtype)], axis=-1)
    if count < dim:
        both = xp.concatenate([both, xp.zeros((*batch, dim - count, dim + 1), both.dtype)], axis=-2)
    return xp.linalg.qr(finite_or_zero(both), mode="r")[..., :dim, :]


class Memory(NamedTuple):
    factor: Array  # At the iterate.
    scale: Array  # The diagonal of D.
    radius: Array  # Before the first step it is a lower limit: +inf if thorough, and else 0.
    length: Array  # |D s| of the trial.
    trials: Array
    by_log: Array  # Whether a step in a logarithm is the way to try,
    logs: Array  # and a mask of the coordinate in which the trial has one.
    lifted: Array  # Whether the radius has been lifted.


@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt:
    thorough: bool = False
    lifts: bool = False

    def init(self, x: Array, unit: Array, blank: Evaluation) -> Descent:
        zeros = namespace(x).zeros_like(x)
        radius = zeros[..., 0] + (math.inf if self.thorough else 0)
        count, no = zeros[..., 0].astype("int32"), zeros[..., 0] > 0
        memory = Memory(blank.factor, zeros, radius, zeros[..., 0], count, no, zeros > 0, no)
        return solver.start(x, unit, blank.value, memory)

    def tell(self, descent: Descent, new: Evaluation, box: Box, tolerance: Tolerance) -> Descent:
        xp, old, predicted = namespace(descent.trial), descent.memory, descent.predicted
        x, value, _ = descent.point
        first, reduction = value == xp.inf, value - new.value

        # Each residual is rounded relative to its terms J x, which may be far larger than itself.
        slopes = 2 * xp.sqrt(finite_or_zero(value))[..., None] * old.scale
        noise = rounding(value, slopes, x) + tolerance.noise
        level = ~first & (predicted <= noise)
        ratio = reduction / predicted
        moves = barrier(first | (ratio > ARMIJO) | (level & (reduction >= -noise)))
        point = select(moves, solver.feasible(descent.trial, new.value), descent.point)
        factor = barrier(select(moves, finite_or_zero(new.factor), old.factor))
        r, z = factor[..., :-1], factor[..., -1]

        length, by_log = old.length, (old.trials >= LASTED) & (old.by_log == (ratio > GOOD))
        radius = xp.where(ratio > GOOD, xp.maximum(old.radius, 2 * length), old.radius)
        radius = xp.where(ratio > POOR, radius, POOR * length)
        least = SCALE_MEMORY * xp.where(old.logs, old.scale * (x / descent.trial), old.scale)
        scale = barrier(select(moves, xp.maximum(norm(r.mT), least), old.scale))
        widest = xp.maximum(old.radius, xp.maximum(norm(scale * point.x), norm(z)))
        radius = barrier(xp.where(first, widest, radius))

        divisor = positive_or_one(scale)
        # Scaled by D, a column that is lost in rounding sends its coordinate very far. It sits out
        # the first step, so that the gain of the others does not carry it there unjudged.
        size = xp.maximum(xp.maximum(abs(point.x), descent.unit), 1)
        shows = scale * size > precision(x) * xp.sqrt(point.value)[..., None]
        shows |= (~first | (radius == xp.inf))[..., None]
        scaled = r * xp.where(shows, 1 / divisor, 0)[..., None, :]
        step = xp.where(shows, _step_in_box(scaled, z, radius, box, point.x) / divisor, 0)
        trial = barrier(clip(box, point.x + step))
        taken, is_clipped = trial - point.x, trial != point.x + step
        logs, curved = _in_a_logarithm(point.x, step, box)
        logs &= by_log[..., None]
        trial, taken = xp.where(logs, curved, trial), xp.where(logs, step, taken)
        change = matvec(r, taken)
        predicted = -dot(change, 2 * z + change)
        # A step that the box has spoiled says nothing of convergence. A shorter one will do better.
        spoiled = (predicted <= 0) & (is_clipped & ~logs).any(-1)
        small = ~spoiled & ~(predicted > tolerance.reduction)
        converged = level | small | is_near(point.x, point.x + step, tolerance.step)
        length, lifted = norm(scale * taken), old.lifted
        if self.lifts:  # The trial counts as a failure of infinite length, which leaves no radius.
            lifts = converged & (length >= radius / RADIUS_SLACK) & ~lifted
            converged, spoiled, lifted = converged & ~lifts, spoiled | lifts, lifted | lifts
            length = xp.where(lifts, xp.inf, length)
        predicted = xp.where(spoiled, xp.inf, predicted)
        ending = xp.where(converged, solver.CONVERGED, solver.GOING)
        memory = Memory(factor, scale, radius, length, old.trials + 1, by_log, logs, lifted)
        # A coordinate that grows by steps in its logarithm has not run off.
        unit = xp.where(logs, xp.maximum(descent.unit, abs(trial)), descent.unit)
        return Descent(point, trial, point.value + noise, predicted, unit, ending, memory)


def _in_a_logarithm(x: Array, step: Array, box: Box) -> tuple[Array, Array]:
    """A mask of the coordinate that changes by the largest factor, and x after such a step."""
    xp, rates = namespace(x), finite_or_zero(step / x)
    curved, is_fastest = x * xp.exp(rates), abs(rates) >= abs(rates).max(-1, keepdims=True)
    is_allowed = (clip(box, curved) == curved) & (curved != 0) & xp.isfinite(curved)
    return is_fastest & is_allowed & (rates != 0), curved


def _step_in_box(r: Array, z: Array, radius: Array, box: Box, x: Array) -> Array:
    """D s, from R / D. A bound also holds a coordinate that the others would drag across it."""
    if box is None:
        return _step(r, z, radius)
    xp = namespace(x)

    def solve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        held = state[1]
        step = xp.where(held, 0, _step(xp.where(held[..., None, :], 0, r), z, radius))
        dragged = blocked(box, x, -step) & (step != 0)
        return dragged.any(), held | dragged, step

    first = xp.ones((), bool), blocked(box, x, vecmat(z, r)), xp.zeros_like(x)
    return repeat_while(lambda state: state[0], solve, first)[2]


def _step(r: Array, z: Array, radius: Array) -> Array:
    """Equation (2). The damping is by Newton's method on 1 / |D s|, which is nearly linear."""
    xp, size = namespace(r), positive_or_one(norm(z))[..., None]
    u_sigma, v = svd(finite_or_zero(r))
    squares = dot(u_sigma.mT, u_sigma.mT)
    # The numerical rank. Steps beyond it would run off along a level valley, led by rounding.
    in_range = squares > (r.shape[-1] * precision(r)) ** 2 * squares.max(-1, keepdims=True)
    squares, radius = xp.where(in_range, squares, 1), radius[..., None] / size
    gradient = barrier(xp.where(in_range, vecmat(z / size, u_sigma), 0))

    def damp(state: tuple[Array, ...]) -> tuple[Array, ...]:
        curvatures = squares + state[1]
        step = -gradient / curvatures
        square = dot(step, step)[..., None]
        excess = xp.sqrt(square) / radius
        increase = (excess - 1) * square / dot(step, step / curvatures)[..., None]
        long = (excess > RADIUS_SLACK) & (increase > precision(r) * state[1])
        return long.any(), state[1] + xp.where(long, increase, 0), step

    first = xp.ones((), bool), xp.zeros_like(size), gradient
    return size * matvec(v, repeat_while(lambda state: state[0], damp, first)[2])
