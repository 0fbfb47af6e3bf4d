"""Each lane's step: the minimum of a convex quadratic, plus one-sided squares, in a box.

It takes projected Newton steps. The multipliers say which squares are on, so as a rule one will do.
"""

from typing import Any, NamedTuple

import numpy as np

from sbgd_jax._descent.backend import Array, Backend

_MOST_STEPS = 4
# Lengths that are tried at once, as powers of the share of the way that leads to the first corner.
_POWERS = np.array([1, 0.75, 0.5, 0.25, 0.1, 0])


class Squares(NamedTuple):
    """weights / 2 * (the distance of `normals @ step` from [low, high]) ** 2, each [n, m]."""

    normals: Array
    weights: Array
    low: Array
    high: Array

    def nearest(self, xp: Any, moves: Array) -> Array:
        return xp.minimum(xp.maximum(moves, self.low), self.high)


class Quadratic(NamedTuple):
    """Vectors are [n, d]. The box holds the step 0."""

    matrix: Array
    gradient: Array  # At 0, with that of the squares.
    box: Any
    squares: Squares | None


class Solution(NamedTuple):
    step: Array
    gain: Array
    solved: Array
    stays: Array  # Coordinates on a bound that the others would drag across it.
    count: Any


def _newton(ops: Backend, matrix: Array, gradient: Array, held: Array) -> Array:
    xp, dim = ops.xp, gradient.shape[1]
    diagonal = xp.diagonal(matrix, axis1=1, axis2=2)
    usable = ~held & (diagonal > 0) & (diagonal < xp.inf)
    scale = xp.where(usable, 1 / xp.sqrt(xp.where(usable, diagonal, 1)), 0)
    scaled = matrix * scale[:, None] * scale[:, :, None]
    floor = 1 + (4 + dim) * float(xp.finfo(matrix.dtype).eps)
    scaled = xp.where(np.eye(dim, dtype=bool), floor, xp.where(xp.isfinite(scaled), scaled, 0))
    step = -scale * ops.solve(scaled, scale * gradient)
    return xp.where(xp.isfinite(step).all(1)[:, None], step, 0)


def _gains(ops: Backend, problem: Quadratic, steps: Array) -> Array:
    """[n, k] for steps [n, k, d]. The squares' first order is in the gradient: nothing cancels."""
    xp, squares = ops.xp, problem.squares
    rise = (steps * (problem.gradient[:, None] + ops.products(steps, problem.matrix) / 2)).sum(2)
    if squares is not None:
        moves = ops.products(steps, squares.normals)
        squares = Squares(*(part[:, None] for part in squares))
        first = squares.nearest(xp, 0)
        slides = squares.nearest(xp, moves) - first
        rise += (squares.weights * ((moves - slides) ** 2 / 2 + first * slides)).sum(2)
    return xp.where(xp.isfinite(rise), -rise, -xp.inf)


def _ratios(xp: Any, low: Array, high: Array, rates: Array, counts: Array) -> Array:
    """[n], how soon the first of some quantities that start at 0 leaves its interval."""
    counts &= rates != 0
    return xp.where(
        counts, xp.where(rates > 0, high, low) / xp.where(counts, rates, 1), xp.inf
    ).min(1)


def _local(ops: Backend, problem: Quadratic, step: Array) -> tuple[Array, Any, Any]:
    """The gradient at a step, how far each square has moved, and which are on."""
    xp, squares = ops.xp, problem.squares
    gradient = problem.gradient + ops.apply(problem.matrix, step)
    if squares is None:
        return gradient, None, None
    moves = ops.apply(squares.normals, step)
    pushes = squares.weights * (moves - (squares.nearest(xp, moves) - squares.nearest(xp, 0)))
    gradient = gradient + ops.apply(squares.normals.transpose(0, 2, 1), pushes)
    return gradient, moves, (moves <= squares.low) | (moves >= squares.high)


def _is_outward(xp: Any, box: Any, step: Array, way: Array) -> Array:
    if box is None:
        return xp.zeros(step.shape, bool)
    return ((step <= box[0]) & (way <= 0)) | ((step >= box[1]) & (way >= 0))


def _improved(ops: Backend, problem: Quadratic, state: Any) -> Any:
    xp, (matrix, _, box, squares) = ops.xp, problem
    old, (gradient, moves, on) = state
    held = _is_outward(xp, box, old.step, -gradient) | old.stays
    if squares is not None:
        columns = squares.normals.transpose(0, 2, 1)
        matrix = matrix + ops.matmul(
            columns * xp.where(on, squares.weights, 0)[:, None], squares.normals
        )
    way = _newton(ops, matrix, gradient, held)
    dragged = _is_outward(xp, box, old.step, way) & (way != 0)

    corner = xp.full_like(old.gain, xp.inf)
    if box is not None:
        corner = _ratios(xp, box[0] - old.step, box[1] - old.step, way, ~dragged)
    if squares is not None:
        rates = ops.apply(squares.normals, way)
        corner = xp.minimum(
            corner, _ratios(xp, squares.low - moves, squares.high - moves, rates, ~on)
        )
    eps = float(xp.finfo(way.dtype).eps)
    past = xp.minimum(corner * (1 + eps**0.5) + eps**2, 1)[:, None]
    lengths = xp.exp(xp.log(past) * _POWERS.astype(way.dtype))
    steps = old.step[:, None] + lengths[:, :, None] * way[:, None]
    if box is not None:
        steps = xp.minimum(xp.maximum(steps, box[0][:, None]), box[1][:, None])
    gains = _gains(ops, problem, steps)
    gain, chosen = gains.max(1), np.arange(gains.shape[1]) == gains.argmax(1)[:, None]
    takes = (gain > old.gain) & ~old.solved
    step = xp.where(takes[:, None], xp.where(chosen[:, :, None], steps, 0).sum(1), old.step)

    local = gradient, _, now_on = _local(ops, problem, step)
    drags = dragged.any(1)
    whole = ~drags & ((corner >= 1) | ~takes)
    same = ~(held & ~_is_outward(xp, box, step, -gradient)).any(1)
    if squares is not None:
        same &= (on == now_on).all(1)
    solved = old.solved | (whole & (same | (~takes & ~old.stays.any(1))))
    stays = (old.stays | dragged) & ~whole[:, None]
    return Solution(step, xp.where(takes, gain, old.gain), solved, stays, old.count + 1), local


def solve(ops: Backend, problem: Quadratic, needless: Array) -> Solution:
    """Steps that gain, and that are the minimum where `solved`. Some lanes need none."""
    xp, gradient = ops.xp, problem.gradient
    nothing, none = xp.zeros_like(gradient), xp.zeros(gradient.shape, bool)
    if problem.box is None and problem.squares is None:
        step = _newton(ops, problem.matrix, gradient, none)
        return Solution(step, _gains(ops, problem, step[:, None])[:, 0], ~none[:, 0], none, 1)
    squares = problem.squares
    moves = None if squares is None else xp.zeros_like(squares.low)
    on = None if squares is None else (squares.low >= 0) | (squares.high <= 0)
    first = Solution(nothing, nothing[:, 0], needless, none, xp.zeros((), "int32"))
    return ops.until(
        lambda state: state[0].solved.all() | (state[0].count >= _MOST_STEPS),
        lambda state: _improved(ops, problem, state),
        (first, (gradient, moves, on)),
    )[0]
