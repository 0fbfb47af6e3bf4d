"""Quasi-Newton approximations H of the inverse Hessian.

After a step s that changed the gradient by y, the BFGS formula is

    H <- V (tau H) V' + s s' / (s'y),  with V = I - s y' / (s'y).                             (1)

The first update takes tau = s'y / (y'Hy), which finds the objective's scale (Nocedal and Wright,
equation 6.20). Later ones keep tau between 1 and GROWTH: BFGS soon corrects an H that is too large,
and is slow to correct one that is too small (Al-Baali).

References: M. J. D. Powell, "Updating conjugate directions by the BFGS formula", Mathematical
Programming 38 (1987). M. Al-Baali, "Numerical experience with a class of self-scaling quasi-Newton
algorithms", JOTA 96 (1998). J. Nocedal and S. J. Wright, Numerical Optimization, chapters 6 and 7.
"""

from typing import NamedTuple

from sbgd_jax._runtime.arrays import (
    Array,
    barrier,
    dot,
    matvec,
    namespace,
    norm,
    positive_or_one,
    repeat_for,
    select,
    vecmat,
)

DENSE_UP_TO = 100  # The most unknowns for which each descent can afford a d * d matrix.
GROWTH = 4
PAIRS = 8  # Nocedal and Wright advise 3 to 20.


class Factored(NamedTuple):
    """H = Z Z'. Unlike H itself, Z cannot become indefinite, however far apart its scales are."""

    root: Array  # Z, [..., d, d].
    aim: Array  # The unit vector w for which Z w is the last direction.
    scaled: Array  # Whether H has the objective's scale yet.

    @classmethod
    def of_units(cls, unit: Array) -> "Factored":
        xp = namespace(unit)
        root = xp.eye(unit.shape[-1], dtype=unit.dtype) * unit[..., None]
        return cls(root, xp.zeros_like(unit), xp.zeros(unit.shape[:-1], bool))

    def towards(self, coordinates: Array) -> tuple["Factored", Array, Array]:
        """Z times a vector, as a direction and a length whose product may overflow."""
        length = norm(coordinates)
        aim = barrier(coordinates / positive_or_one(length)[..., None])
        return self._replace(aim=aim), matvec(self.root, aim), length

    def newton_step(self, gradient: Array) -> tuple["Factored", Array, Array]:
        """-H g, as in `towards`."""
        return self.towards(-vecmat(gradient, self.root))

    def updated(self, s: Array, y: Array, who: Array, free: Array) -> "Factored":
        """Formula (1) for a step along the last direction, in the coordinates that are `free`.

        A reflection makes that direction one column of Z, which s then replaces. The other columns
        are made conjugate to s.
        """
        xp, root, aim, sy = namespace(s), self.root, self.aim, dot(s, y)
        who = who & (sy > 0) & (sy < xp.inf)
        own = xp.arange(s.shape[-1]) == abs(aim).argmax(-1)[..., None]
        normal = xp.where(who[..., None], aim + xp.where(own, xp.sign(aim), 0), 0)
        reflected = normal / (1 + abs(aim).max(-1, keepdims=True))
        root = barrier(root - matvec(root, normal)[..., None] * reflected[..., None, :])

        overlaps = barrier(vecmat(xp.where(who[..., None], y / sy[..., None], 0), root))
        factor = 1 / (norm(overlaps) * xp.sqrt(sy))  # The root of tau.
        factor = xp.where(self.scaled, xp.minimum(xp.maximum(factor, 1), GROWTH**0.5), factor)
        factor, s = barrier((xp.where(who, factor, 1), xp.where(who[..., None], s, 0)))
        conjugate = factor[..., None, None] * (root - s[..., None] * overlaps[..., None, :])
        replaced = (free & who[..., None])[..., None] & own[..., None, :]
        root = xp.where(replaced, (s / xp.sqrt(sy)[..., None])[..., None], conjugate)
        return Factored(root, aim, self.scaled | who)


class Limited(NamedTuple):
    """L-BFGS: (1) for the last few pairs, each divided by the root of s'y. Unused ones are 0."""

    root: Array  # [..., d], the square root of the diagonal H from which the updates begin.
    steps: Array  # [..., PAIRS, d], the newest first.
    changes: Array
    scaled: Array

    @classmethod
    def of_units(cls, unit: Array) -> "Limited":
        xp, (*batch, dim) = namespace(unit), unit.shape
        pairs = xp.zeros((*batch, PAIRS, dim), unit.dtype)
        return cls(unit, pairs, pairs, xp.zeros(batch, bool))

    def newton_step(self, gradient: Array) -> tuple["Limited", Array, Array]:
        """-H g by the two-loop recursion, as a direction and a length."""
        xp, places = namespace(gradient), namespace(gradient).arange(PAIRS)

        def back(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            vector, weights = state
            weight = dot(self.steps[..., index, :], vector)[..., None]
            vector = vector - weight * self.changes[..., index, :]
            return vector, xp.where(places == index, weight, weights)

        def forth(turn: Array, vector: Array) -> Array:
            index = PAIRS - 1 - turn
            weight = weights[..., index] - dot(self.changes[..., index, :], vector)
            return vector + weight[..., None] * self.steps[..., index, :]

        vector, weights = repeat_for(PAIRS, back, (-gradient, xp.zeros_like(self.steps[..., 0])))
        step = repeat_for(PAIRS, forth, self.root * (self.root * vector))
        return self, step, xp.ones_like(step[..., 0])

    def updated(self, s: Array, y: Array, who: Array, free: Array) -> "Limited":
        xp, sy = namespace(s), dot(s, y)
        s, y = (part / xp.sqrt(sy)[..., None] for part in (s, y))
        new = Limited(
            self.root / norm(self.root * y)[..., None],
            xp.concatenate([s[..., None, :], self.steps[..., :-1, :]], axis=-2),
            xp.concatenate([y[..., None, :], self.changes[..., :-1, :]], axis=-2),
            xp.ones_like(self.scaled),
        )
        return select(who & (sy > 0) & (sy < xp.inf), new, self)


def kind_for(dim: int) -> type[Factored] | type[Limited]:
    return Factored if dim <= DENSE_UP_TO else Limited


def diagonal(root: Array, scaled: Array = False) -> Factored | Limited:
    """A first H. A dense one that is `scaled` is not rescaled by its first update."""
    hessian = kind_for(root.shape[-1]).of_units(root)
    return (
        hessian._replace(scaled=hessian.scaled | scaled)
        if isinstance(hessian, Factored)
        else hessian
    )
