"""Constraints in the search: how points rank, and each lane's augmented Lagrangian.

Here the lanes come first: arrays are [n, m] for m constraints, and normals [n, m, d].
"""

from typing import Any, NamedTuple

from sbgd_jax._descent.backend import Array, Backend

# A constraint's force grows by about this factor while it is violated by a step's length.
_STIFFNESS = 4
_CHARGE = 10  # Times the force, for each unit of a violation that is tolerated.
_ROUNDING = 4  # A violation of this many roundings is none,
_FEASIBLE = 0.7  # and one that leaves this share of the digits is tolerated.


class Rows(NamedTuple):
    """Constraints at some points: lower <= values <= upper."""

    values: Array
    lower: Array
    upper: Array

    def violations(self, xp: Any) -> Array:
        # The first test is for infinite values, which an open side allows.
        within = (self.lower <= self.values) & (self.values <= self.upper)
        return xp.where(within, 0, xp.maximum(self.lower - self.values, self.values - self.upper))

    def room(self, xp: Any) -> Array:
        return xp.minimum(abs(self.values - self.lower), abs(self.values - self.upper))


def ceiling(xp: Any, dtype: Any) -> float:
    """Feasible points have heights up to this, and all others above."""
    return float(xp.finfo(dtype).max) ** 0.7


def ranked(xp: Any, values: Array, feasible: Array, worst: Array) -> Array:
    """Heights that order feasible points by value, and the rest by their `worst` violation."""
    top = ceiling(xp, values.dtype)
    above = top * (2 + xp.sqrt(xp.sqrt(worst)).astype(values.dtype))
    heights = xp.where(feasible, xp.minimum(values, top), above)
    return xp.where(xp.isfinite(values) & xp.isfinite(worst), heights, xp.inf)


class Penalty(NamedTuple):
    """Each constraint is divided by its `scale`, which makes it a distance in the space's units."""

    scale: Array
    multipliers: Array
    weights: Array
    force: Array  # [n], the largest slope: of the objective, or from a constraint,
    base: Array  # and the largest that the objective has had in this descent.

    def is_strained(self, xp: Any) -> Array:
        """Whether the multipliers have grown as they do where the constraints cannot be met."""
        return self.force * float(xp.finfo(self.force.dtype).eps) > self.base

    def sides(self, rows: Rows) -> tuple[Array, Array]:
        """How far each constraint can move down and up before it pushes."""
        shift = self.multipliers / self.weights
        low, high = ((side - rows.values) / self.scale - shift for side in rows[1:])
        return low, high

    def pushes(self, xp: Any, rows: Rows) -> Array:
        """The slopes by the constraints, which are also the next multipliers."""
        low, high = self.sides(rows)
        return -self.weights * xp.minimum(xp.maximum(low, 0), high)

    def value(self, xp: Any, rows: Rows) -> Array:
        """[n], what is added to the objective."""
        pushes = self.pushes(xp, rows)
        return ((pushes - self.multipliers) * ((pushes + self.multipliers) / self.weights)).sum(
            1
        ) / 2

    def gradient(self, ops: Backend, rows: Rows, normals: Array) -> Array:
        """[n, d], in the units of the `normals`."""
        return ops.apply(normals.transpose(0, 2, 1), self.pushes(ops.xp, rows) / self.scale)


def adapted(
    xp: Any, old: Penalty, born: Array, rows: Rows, normals: Array, slope: Array, reach: Array
) -> Penalty:
    """The scales and weights for a new point, where the objective has this `slope`.

    A violation as long as the `reach` of a step meets a fixed multiple of the present force. So the
    weights grow as the steps shrink, and owe nothing to the units of x or of any function.
    """
    tiny, fresh = float(xp.finfo(normals.dtype).tiny) ** 0.6, born[:, None]
    scale = abs(normals).max(2)
    scale = xp.where(fresh, scale, xp.maximum(scale, old.scale / 4))
    room = rows.room(xp)
    scale = xp.where(scale > tiny, scale, xp.where((room > tiny) & (room < xp.inf), room, 1))
    multipliers = xp.where(fresh, 0, old.multipliers * (scale / old.scale))
    force = xp.maximum(
        xp.maximum(slope, abs(multipliers).max(1)), xp.where(born, 0, old.force / 10)
    )
    force = xp.where(force > 0, xp.maximum(force, tiny), 1)
    lengths = xp.maximum(reach[:, None], rows.violations(xp) / scale)
    base = xp.where(born, force, xp.maximum(old.base, slope))
    return Penalty(scale, multipliers, _STIFFNESS * force[:, None] / lengths, force, base)


def magnitudes(ops: Backend, rows: Rows, normals: Array, sizes: Array) -> Array:
    """What each constraint's rounding is relative to, at points with coordinates of these sizes."""
    xp = ops.xp
    return ops.apply(abs(normals), sizes) + xp.where(xp.isfinite(rows.values), abs(rows.values), 0)


def usual_room(xp: Any, rows: Rows) -> Array:
    """[m], the median over the lanes of each constraint's distance from its nearer limit."""
    room = rows.room(xp)
    return xp.sort(xp.where(room < xp.inf, room, 0), axis=0)[(len(room) - 1) // 2]


def is_feasible(xp: Any, violations: Array, magnitudes: Array) -> Array:
    """Whether each constraint holds, as far as its rounding can tell."""
    return violations <= float(xp.finfo(violations.dtype).eps) ** _FEASIBLE * magnitudes


def excess(xp: Any, violations: Array, magnitudes: Array) -> Array:
    """The violations beyond rounding."""
    return xp.maximum(
        violations - _ROUNDING * float(xp.finfo(violations.dtype).eps) * magnitudes, 0
    )


def heights(xp: Any, penalty: Penalty, values: Array, rows: Rows, magnitudes: Array) -> Array:
    """How points rank. A tolerated violation is charged more than it can have gained."""
    violations = rows.violations(xp)
    charge = _CHARGE * penalty.force * (excess(xp, violations, magnitudes) / penalty.scale).sum(1)
    feasible = is_feasible(xp, violations, magnitudes).all(1)
    values = values + xp.where(feasible, charge, 0).astype(values.dtype)
    return ranked(xp, values, feasible, violations.max(1))
