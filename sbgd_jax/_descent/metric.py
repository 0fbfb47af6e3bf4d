"""The polish's estimate of the inverse Hessian, which errs on the side of long steps.

It begins far too large, so that a short step is evidence: each update takes one direction down to
the curvature that was measured, and after d of them none is left in which a fall could hide.
"""

from typing import Any, NamedTuple

import numpy as np

from sbgd_jax._descent import curvature
from sbgd_jax._descent.backend import Array, Backend

DENSE_UP_TO = 100
# The first estimate is this much too large, squared: more than any condition number it can solve.
_OPTIMISM = 1e7


def irregular(x: Array) -> Array:
    """Fixed numbers like x, of both signs and sizes from 0.5 to 1, that share no symmetry."""
    turns = np.random.default_rng(0).uniform(-1, 1, x.shape)
    return ((np.sign(turns) + turns) / 2).astype(x.dtype)


def _weights(xp: Any, unit: Array, pull: Array) -> Array:
    """The root of a diagonal under which each coordinate steps by its unit, whatever its slope."""
    steep = xp.sqrt(abs(pull)) * xp.sqrt(unit)
    least = xp.maximum(
        float(xp.finfo(unit.dtype).eps) * steep.max(), xp.finfo(unit.dtype).tiny ** 0.5
    )
    return (
        unit
        * abs(irregular(unit))
        / xp.where(steep > 0, xp.maximum(steep, least), xp.maximum(steep.max(), least))
    )


class Factored(NamedTuple):
    """BFGS, as a root B of B B^T. Unlike the product, it survives such a range of scales."""

    root: Array  # [d, d]
    column: Array  # The unit vector that B turned into the last direction.

    def restart(self, xp: Any, who: Array, unit: Array, pull: Array, _: Array) -> "Factored":
        fresh = (
            xp.eye(len(unit), dtype=unit.dtype) * (_OPTIMISM * _weights(xp, unit, pull))[:, None]
        )
        return self._replace(root=xp.where(who, fresh, self.root))

    def aim(self, ops: Backend, pull: Array, free: Array) -> tuple["Factored", Array, Array]:
        """The quasi-Newton step, as a direction and a factor, since their product may overflow."""
        xp = ops.xp
        column, length = _normalized(xp, -(self.root * pull[:, None]).sum(0))
        return self._replace(column=column), xp.where(free, (self.root * column).sum(1), 0), length

    def learn(
        self, ops: Backend, s: Array, y: Array, who: Array, growth: Array, free: Array
    ) -> "Factored":
        """Take in that the step s changed the gradient by y, or else grow."""
        xp, root = ops.xp, self.root
        # A reflection makes the last direction one column, so that no large one swamps a small one.
        own = xp.arange(len(s)) == abs(self.column).argmax()
        normal = self.column + xp.where(own, xp.sign(self.column), 0)
        turned = root - (root * normal).sum(1)[:, None] * (normal / (1 + abs(self.column).max()))
        sy = xp.where(who, (s * y).sum(), 1)
        conjugate = turned - s[:, None] * (turned * (y / sy)[:, None]).sum(0)
        new = (s / xp.sqrt(sy))[:, None]
        learnt = xp.where(own, xp.where(free[:, None], new, turned), conjugate)
        return self._replace(root=xp.where(who, learnt, root * xp.sqrt(growth)))


def _normalized(xp: Any, vector: Array) -> tuple[Array, Array]:
    largest = abs(vector).max()
    vector = vector / xp.where(largest > 0, largest, 1)
    norm = xp.maximum(xp.sqrt((vector * vector).sum()), 1)
    return vector / norm, largest * norm


class Recent(NamedTuple):
    """L-BFGS in scaled coordinates, for many dimensions. Its short steps prove less."""

    pairs: curvature.Limited
    weights: Array

    def restart(self, xp: Any, who: Array, unit: Array, pull: Array, count: Array) -> "Recent":
        # Weighing by the slopes mends mixed units and harms all else, so it takes turns.
        weights = xp.where(count % 2 == 1, _weights(xp, unit, pull), unit)
        return Recent(
            self.pairs.forget(xp, who), xp.where(who, weights / weights.max(), self.weights)
        )

    def aim(self, ops: Backend, pull: Array, free: Array) -> tuple["Recent", Array, Array]:
        xp, known = ops.xp, self.pairs.scale[0] > 0
        scaled = self.weights * pull
        step = xp.where(
            known, self.pairs.times(ops, scaled[:, None])[:, 0], _normalized(xp, scaled)[0]
        )
        return (
            self,
            xp.where(free, -self.weights * step, 0),
            xp.where(known, xp.ones_like(step[0]), xp.inf),
        )

    def learn(
        self, ops: Backend, s: Array, y: Array, who: Array, growth: Array, _: Array
    ) -> "Recent":
        pairs = self.pairs.learn(
            ops, (s / self.weights)[:, None], (y * self.weights)[:, None], who[None]
        )
        return self._replace(pairs=pairs._replace(scale=pairs.scale * growth))


def blank(xp: Any, x: Array) -> Factored | Recent:
    """A metric that waits for its first `restart`."""
    if len(x) <= DENSE_UP_TO:
        return Factored(xp.zeros((len(x), len(x)), x.dtype), xp.zeros_like(x))
    pairs: Any = curvature.blank(xp, x[:, None], False)
    return Recent(pairs, xp.ones_like(x))
