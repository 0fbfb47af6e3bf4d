"""Each lane's estimate of the inverse Hessian: BFGS, or L-BFGS in many dimensions.

optax has no dense BFGS, and neither runs in NumPy. No formula squares a gradient, which could
overflow.
"""

from typing import Any, NamedTuple

from sbgd_jax._descent.backend import Array, Backend

_PAIRS = 8
# Backtracking can only shorten a step, so the estimate grows where it proved too small.
_MOST_GROWTH = 4


class Dense(NamedTuple):
    """BFGS. Unlike L-BFGS, it copes with kinks and bad conditioning."""

    scale: Array  # [n]; 0 until the first step has been measured.
    matrix: Array  # [d, d, n], relative to the scale.

    def forget(self, xp: Any, who: Array) -> "Dense":
        unit = xp.eye(len(self.matrix), dtype=self.matrix.dtype)[:, :, None]
        return Dense(xp.where(who, 0, self.scale), xp.where(who, unit, self.matrix))

    def learn(self, ops: Backend, s: Array, y: Array, who: Array) -> "Dense":
        """Take in that the step s changed the gradient by y."""
        xp = ops.xp
        y, size, sy, curved = _measured(xp, s, y, who)
        hy = ops.times(self.matrix, y)
        yhy = (y * hy).sum(0)
        curved &= yhy > 0
        wanted = sy / xp.where(curved, yhy, 1) / size
        held = xp.minimum(xp.maximum(wanted, self.scale), _MOST_GROWTH * self.scale)
        scale = xp.where(self.scale > 0, held, wanted)
        scale = xp.where(curved, scale, xp.where(who, 2 * self.scale, self.scale))
        u = s * xp.where(curved, 1 / sy, 0)
        v = (sy / xp.where(curved, scale * size, 1) + yhy) / 2 * u - hy
        change = u[:, None] * v
        return Dense(scale, self.matrix + change + change.transpose(1, 0, 2))

    def times(self, ops: Backend, gradient: Array) -> Array:
        return ops.times(self.matrix, gradient * self.scale)


class Limited(NamedTuple):
    """L-BFGS. Each pair is divided by the root of s . y, so that an unused one can be zero."""

    scale: Array
    steps: Array  # [m, d, n], newest first.
    changes: Array

    def forget(self, xp: Any, who: Array) -> "Limited":
        return Limited(*(xp.where(who, 0, part) for part in self))

    def learn(self, ops: Backend, s: Array, y: Array, who: Array) -> "Limited":
        xp = ops.xp
        y, size, sy, curved = _measured(xp, s, y, who)
        wanted = sy / xp.where(curved, (y * y).sum(0), 1) / size
        scale = xp.where(curved, wanted, xp.where(who, 2 * self.scale, self.scale))

        def pushed(pairs: Array, new: Array) -> Array:
            return xp.where(curved, xp.concatenate([new[None], pairs[:-1]]), pairs)

        root, gauge = xp.sqrt(sy), xp.sqrt(size)
        return Limited(
            scale, pushed(self.steps, s / (root * gauge)), pushed(self.changes, y * (gauge / root))
        )

    def times(self, ops: Backend, gradient: Array) -> Array:
        places = ops.xp.arange(_PAIRS)[:, None]

        def back(index: Array, carry: Any) -> Any:
            weight = (self.steps[index] * carry[0]).sum(0)
            return carry[0] - weight * self.changes[index], ops.xp.where(
                places == index, weight, carry[1]
            )

        def forth(count: Array, vector: Array) -> Array:
            index = _PAIRS - 1 - count
            return (
                vector
                + (weights[index] - (self.changes[index] * vector).sum(0)) * self.steps[index]
            )

        vector, weights = ops.repeat(_PAIRS, back, (gradient, ops.xp.zeros_like(self.steps[:, 0])))
        return ops.repeat(_PAIRS, forth, vector * self.scale)


def _measured(xp: Any, s: Array, y: Array, who: Array) -> tuple[Array, ...]:
    """y over its size, that size, s . y on that scale, and whether the pair shows curvature."""
    size = abs(y).max(0)
    usable = who & (size > 0) & (size < xp.inf)
    size = xp.where(usable, size, 1)
    y = xp.where(usable, y / size, 0)
    sy = (s * y).sum(0)
    curved = sy > xp.finfo(s.dtype).eps * abs(s).max(0)
    return y, size, xp.where(curved, sy, 1), curved


def blank(xp: Any, points: Array, dense: bool) -> Dense | Limited:
    """The memory of lanes that have yet to start."""
    scale = xp.zeros_like(points[0])
    if dense:
        return Dense(scale, xp.zeros((len(points), *points.shape), points.dtype))
    return Limited(scale, *[xp.zeros((_PAIRS, *points.shape), points.dtype)] * 2)
