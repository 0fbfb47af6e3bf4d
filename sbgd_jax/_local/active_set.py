"""The quadratic program of an SQP step, by a dual active-set method.

The rows of N have length 1 or 0. The problem is

    minimize q'u + |u|^2 / 2  subject to  low <= N u <= high.                                 (1)

Its solution is u = -(q + N'y), where a multiplier y_i is positive if row i is at its upper limit,
negative at its lower one, and else 0. Each |y_i| is also kept under a limit, so constraints that
contradict each other are violated at that price (the elastic mode of Gill, Murray and Saunders).

The dual of (1) is then a convex quadratic in y, within a box. Each iteration takes a Newton step
for the multipliers of a working set W, from the misses e of its rows:

    (N_W N_W' + DELTA I) dy = e,  or with d unknowns,  (N_W'N_W + DELTA I) du = -N_W' e.      (2)

DELTA lets rows depend on each other, and what it leaves of e goes into the next iteration. If a
multiplier reaches 0 or its limit on the way, it leaves W. If none does, the most violated rows
join. A change dy lowers the dual objective by

    e'dy - |N_W' dy|^2 / 2.                                                                   (3)

Where many multipliers would leave one after another, as the bounds of a portfolio do, the whole
step is tried with each of them stopped at its edge, and is taken if (3) is larger for it.

References: P. B. Stark and R. L. Parker, "Bounded-variable least-squares", Computational Statistics
10 (1995). P. E. Gill, W. Murray and M. A. Saunders, "SNOPT: an SQP algorithm for large-scale
constrained optimization", SIAM Review 47 (2005).
"""

from typing import NamedTuple

import numpy as np

from sbgd_jax._local.geometry import ROUNDINGS, precision
from sbgd_jax._runtime.arrays import (
    Array,
    barrier,
    dot,
    matmul,
    matvec,
    namespace,
    repeat_while,
    vecmat,
)

# DELTA is the precision to this power. Equation (2) keeps the other third of the digits.
DELTA_POWER = 2 / 3


class _Iterate(NamedTuple):
    u: Array
    multipliers: Array
    working: Array
    at_upper: Array  # The limit that each row is held to, or was last.
    going: Array
    count: Array


def _newton_step(active: Array, misses: Array, working: Array, delta: float) -> tuple[Array, Array]:
    """du and dy of (2). NumPy can leave out the other rows, and then has the smaller system."""
    xp, (count, dim) = namespace(active), active.shape[-2:]
    if xp is np and len(used := np.flatnonzero(working.reshape(-1, count).any(0))) < dim:
        rows, dy = active[..., used, :], np.zeros_like(misses)
        matrix = rows @ rows.mT + delta * np.eye(len(used), dtype=rows.dtype)
        dy[..., used] = np.linalg.solve(matrix, misses[..., used, None])[..., 0]
        return -vecmat(dy[..., used], rows), dy
    matrix = matmul(active.mT, active) + delta * xp.eye(dim, dtype=active.dtype)
    du = -xp.linalg.solve(matrix, vecmat(misses, active)[..., None])[..., 0]
    return du, (misses + matvec(active, du)) / delta


def solve(
    q: Array, rows: Array, low: Array, high: Array, guess: Array, limit: Array, who: Array
) -> tuple[Array, Array]:
    """u and the multipliers, for the problems of the batch that `who` picks."""
    xp, (count, dim), eps = namespace(q), rows.shape[-2:], precision(q)
    delta, equal = eps**DELTA_POWER, low >= high
    guess = xp.minimum(xp.maximum(guess, -limit), limit)
    free = -(q + vecmat(guess, rows))

    def iterate(old: _Iterate) -> _Iterate:
        u, y, working, at_upper = old[:4]
        working = working & old.going[..., None]
        misses = xp.where(working, matvec(rows, u) - xp.where(at_upper, high, low), 0)
        active = xp.where(working[..., None], rows, 0)
        du, dy = _newton_step(active, misses, working, delta)

        # The step ends at the first multiplier's edge, unless the projected step gains more by (3).
        edge = xp.where(equal | (at_upper == (dy > 0)), xp.sign(dy) * limit, 0)
        shares = barrier(xp.where(dy != 0, (edge - y) / dy, xp.inf))
        share = xp.minimum(shares.min(-1, keepdims=True), 1)
        projected = xp.where(shares <= 1, edge - y, dy)
        shift = -vecmat(projected, active)
        fall = dot(misses, projected) - dot(shift, shift) / 2
        usual = share[..., 0] * (dot(misses, dy) - share[..., 0] * dot(du, du) / 2)
        leaps = barrier((fall > usual)[..., None] & ((shares <= 1).sum(-1, keepdims=True) > 1))
        leaves = shares <= xp.where(leaps, 1, share)
        u = u + xp.where(leaps, shift, share * du)
        u, y = barrier((u, xp.where(leaves, edge, y + xp.where(leaps, 1, share) * dy)))
        working, settled = working & ~leaves, ~leaves.any(-1, keepdims=True)

        # A row is wrong if it is beyond a limit, or within it and pushed at full price.
        level = matvec(rows, u)
        at_upper = xp.where(working, at_upper, xp.where(y == 0, level > high, y > 0))
        beyond = xp.where(at_upper, level - high, low - level)
        errors = barrier(xp.where(working | ~settled, 0, xp.where(y == 0, beyond, -beyond)))
        wrong = errors > ROUNDINGS * eps * (abs(u) + abs(free)).sum(-1, keepdims=True)
        # More than d rows would only contradict each other, and leave again one by one.
        room = xp.maximum(dim - working.sum(-1, keepdims=True), 1)
        last = xp.take_along_axis(xp.sort(errors), xp.maximum(count - room, 0), axis=-1)
        left = xp.where(working, abs(beyond), 0).max(-1)
        refines = (left > eps**0.5 * abs(u).max(-1)) & (left < abs(misses).max(-1) / 2)
        going = old.going & (wrong.any(-1) | ~settled[..., 0] | refines)
        return _Iterate(u, y, working | (wrong & (errors >= last)), at_upper, going, old.count + 1)

    def goes_on(now: _Iterate) -> Array:
        return now.going.any() & (now.count < 2 * (count + dim))  # Rounding could make W cycle.

    first = _Iterate(free, guess, equal | (guess != 0), guess > 0, who, xp.zeros((), "int32"))
    return repeat_while(goes_on, iterate, first)[:2]
