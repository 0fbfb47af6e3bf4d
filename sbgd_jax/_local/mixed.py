"""A descent in real and integer coordinates together.

It alternates between two searches, and never evaluates between the integers.

1. Any other solver descends in the real coordinates, in a box that pins the integers.
2. A poll tries x + t e_i and x - t e_i for one integer coordinate i after another, with t = 1. A
   better point becomes the iterate, and t doubles for as long as that direction gains.

A poll is over when each step of one has failed from the same point. The descent is over when the
solver, which begins anew after a poll has gained, has ended at that point too.

Of two infeasible points with the same largest violation, the one with the lesser sum is better. So
the polls meet one constraint after another, as an assignment needs.

On 1 + 1 / n the gains fade until rounding hides them. A descent has followed such an asymptote if
its last gain was next to nothing beside its greatest, and a long stride onwards changes nothing.

Reference: G. Liuzzi, S. Lucidi and F. Rinaldi, "Derivative-free methods for bound constrained
mixed-integer optimization", Computational Optimization and Applications 53 (2012).
"""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import numpy as np

from sbgd_jax._local import solver as solvers
from sbgd_jax._local.geometry import ROUNDINGS, Box, integer_limit, pinned, precision, rounding
from sbgd_jax._local.solver import GOING, STALLED, Descent, Evaluation, Point, Tolerance
from sbgd_jax._runtime.arrays import (
    Array,
    barrier,
    finite_or_zero,
    if_any,
    irregular,
    namespace,
    select,
)

_LONG = 0.25  # A long stride is this share of the integer.
_FADED = 1 / 3  # A gain has faded if it is less than the greatest by this share of the digits.


class RealSolver(solvers.Solver, Protocol):
    @property
    def thorough(self) -> bool:
        """Whether the end of its descent is evidence of a minimum."""


class Poll(NamedTuple):
    direction: Array  # The trial's row of `Mixed._steps`.
    stride: Array  # t, or 0 while the solver has the turns.
    failed: Array  # [..., 2 k], the directions in which a step of one is no better.
    wait: Array  # The solver's turns since the last poll.
    begun: Array  # Whether there has been a poll.


class Gains(NamedTuple):
    """Of the polls."""

    last: Array
    greatest: Array
    faded: Array  # Whether they have shown an asymptote.


class Memory(NamedTuple):
    inner: Descent  # The descent in the real coordinates.
    poll: Poll
    gains: Gains
    at: Evaluation  # The iterate's evaluation, without derivatives.


@dataclasses.dataclass(frozen=True)
class Idle:
    """The solver for no real coordinates. It ranks its start, and has converged."""

    thorough: bool

    def init(self, x: Array, unit: Array, blank: Evaluation) -> Descent:
        return solvers.start(x, unit, blank.value, None)

    def tell(self, descent: Descent, new: Evaluation, box: Box, tolerance: Tolerance) -> Descent:
        point = _ranked(descent.trial, new, tolerance.violation)
        return descent._replace(point=point, ending=0 * descent.ending + solvers.CONVERGED)


@dataclasses.dataclass(frozen=True)
class Mixed:
    """`solver` gets at most `interval` turns between polls, since at a kink it may never end."""

    solver: RealSolver
    integers: tuple[bool, ...]
    interval: int

    def _steps(self, x: Array) -> Array:
        """[2 k, d], a step of one up each of the k integer coordinates, and then down each."""
        units = np.flatnonzero(self.integers)[:, None] == np.arange(len(self.integers))
        return namespace(x).asarray(np.concatenate([1.0 * units, -1.0 * units]), x.dtype)

    def init(self, x: Array, unit: Array, blank: Evaluation) -> Descent:
        xp, batch = namespace(x), x.shape[:-1]
        zero, failed = xp.zeros(batch, "int32"), xp.zeros((*batch, 2 * sum(self.integers)), bool)
        # Each start has its own order of directions, or every hop would be undone in the same way.
        first = (abs(x * irregular(x)).sum(-1) * failed.shape[-1]) % failed.shape[-1]
        poll = Poll(first.astype("int32"), xp.zeros(batch, x.dtype), failed, zero, zero > 0)
        gains = Gains(xp.zeros_like(blank.value), xp.zeros_like(blank.value), zero > 0)
        memory = Memory(self.solver.init(x, unit, blank), poll, gains, Evaluation(*blank[:2]))
        return solvers.start(x, unit, blank.value, memory)

    def tell(self, descent: Descent, new: Evaluation, box: Box, tolerance: Tolerance) -> Descent:
        xp, (inner, poll, seen, at), trial = namespace(descent.trial), descent.memory, descent.trial
        polled, own_box = poll.stride > 0, pinned(box, np.array(self.integers), trial)

        def advanced(old: Descent) -> Descent:
            paused = old._replace(ending=xp.where(polled, STALLED, old.ending))
            told = solvers.advance(self.solver, paused, new, own_box, tolerance)
            return select(polled, old, told)

        def restarted(old: Descent) -> Descent:
            blank = jax.tree.map(xp.zeros_like, new)
            return select(gains, self.solver.init(trial, descent.unit, blank), old)

        candidate, gains = _judged(trial, new, descent.point, at, tolerance)
        inner, gains = if_any(~polled, advanced, inner), barrier(polled & gains)
        point = select(polled, select(gains, candidate, descent.point), inner.point)
        inner = if_any(gains, restarted, inner)
        seen = _followed(seen, descent.point, candidate, polled, gains, box, tolerance)
        at = select((point.x == trial).all(-1) & (gains | ~polled), Evaluation(*new[:2]), at)
        poll = self._next(poll, inner.ending, descent.point.x, point.x, box)

        polls = poll.stride > 0
        neighbour = point.x + poll.stride[..., None] * self._steps(trial)[poll.direction]
        # Nothing tells what a poll may gain, and the search should not drop a descent before one.
        unknown = polls | (~poll.begun & (not self.solver.thorough))
        return Descent(
            point,
            trial=select(polls, neighbour, inner.trial),
            ceiling=xp.where(polls, -xp.inf, inner.ceiling),
            predicted=xp.where(unknown, xp.inf, inner.predicted),
            unit=descent.unit,
            ending=xp.where(polls, GOING, self._ending(inner.ending, seen, point.x, box)),
            memory=Memory(inner, poll, seen, at),
        )

    def _ending(self, ending: Array, gains: Gains, x: Array, box: Box) -> Array:
        """A poll proves nothing where rounding swallows a step of one."""
        assert box is not None
        xp = namespace(x)
        lost = np.array(self.integers) & (abs(x) >= integer_limit(x.dtype))
        endless = (lost & xp.isinf(xp.where(x > 0, box[1], box[0]))).any(-1)
        unproven = lost.any(-1) & (ending == solvers.CONVERGED)
        ending = xp.where(gains.faded & (ending != GOING), solvers.UNBOUNDED, ending)
        return xp.where(unproven, xp.where(endless, solvers.UNBOUNDED, STALLED), ending)

    def _next(self, old: Poll, ending: Array, before: Array, x: Array, box: Box) -> Poll:
        """The poll for the next turn, after one that led to x and left the solver's `ending`."""
        assert box is not None
        xp, places, moved = namespace(x), np.flatnonzero(self.integers), (x != before).any(-1)
        directions = xp.arange(2 * len(places))
        last = directions == old.direction[..., None]
        failed = (old.failed | (last & (old.stride == 1)[..., None])) & ~moved[..., None]
        room = xp.concatenate([(x < box[1])[..., places], (x > box[0])[..., places]], axis=-1)
        untried = room & ~failed
        expands = moved & (old.stride > 0) & (room & last).any(-1)
        distance = (directions - old.direction[..., None] - 1) % len(directions)
        following = xp.where(untried, distance, len(directions)).argmin(-1)

        due = (old.stride > 0) | (ending != GOING) | (old.wait >= self.interval)
        polls = due & untried.any(-1) & (ending != solvers.UNBOUNDED)
        return Poll(
            direction=xp.where(expands | ~polls, old.direction, following),
            stride=xp.where(polls, xp.where(expands, 2 * old.stride, 1), 0),
            failed=failed,
            wait=xp.where(due, 0, old.wait + 1),
            begun=old.begun | due,
        )


def _followed(
    old: Gains,
    iterate: Point,
    trial: Point,
    polled: Array,
    gains: Array,
    box: Box,
    tolerance: Tolerance,
) -> Gains:
    """The gains after a turn, in which a `polled` trial may have become the iterate."""
    assert box is not None
    xp, step, gain = namespace(gains), trial.x - iterate.x, iterate.value - trial.value
    is_open = xp.isinf(xp.where(step > 0, box[1], box[0]))
    goes_far = polled & (is_open & (abs(step) > _LONG * abs(iterate.x))).any(-1)
    is_level = abs(gain) <= 2 * (rounding(iterate.value, 0 * step, step) + tolerance.noise)
    fades = goes_far & is_level & (old.last < precision(gain) ** _FADED * old.greatest)
    new = Gains(gain, xp.maximum(gain, old.greatest), xp.zeros_like(gains))
    return select(gains & (iterate.violation == 0), new, old._replace(faded=old.faded | fades))


def _ranked(x: Array, at: Evaluation, tolerated: Array) -> Point:
    point = solvers.feasible(x, at.value)
    if at.constraints is None:
        return point
    xp, (values, _, _), violations = namespace(x), at.constraints, at.constraints.violations
    met = (violations <= tolerated + ROUNDINGS * precision(x) * abs(finite_or_zero(values))).all(-1)
    point = point._replace(violation=point.violation + xp.where(met, 0, violations.max(-1)))
    return select(point.violation < xp.inf, point, solvers.unevaluated(x, at.value))


def _judged(
    x: Array, new: Evaluation, iterate: Point, at: Evaluation, tolerance: Tolerance
) -> tuple[Point, Array]:
    """A poll's trial, and whether it is better. It may violate what a feasible iterate does."""
    tolerated = tolerance.violation
    if at.constraints is not None:
        tolerated = tolerated + select(iterate.violation == 0, at.constraints.violations, 0)
    point, noise = _ranked(x, new, tolerated), rounding(at.value, 0 * x, x) + tolerance.noise
    lower = (point.violation == iterate.violation) & (point.value < at.value - noise)
    if at.constraints is not None:
        change = (new.constraints.violations - at.constraints.violations).sum(-1)
        is_nearer, stays = (point.violation == iterate.violation) & (change < 0), change <= 0
        lower = namespace(x).where(iterate.violation > 0, is_nearer | (lower & stays), lower)
    return point, lower | (point.violation < iterate.violation)
