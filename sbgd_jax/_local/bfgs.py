"""BFGS in a box, and L-BFGS in many dimensions.

It minimizes f(x) for lower <= x <= upper. A coordinate is held if it lies on a bound that its
gradient pushes against. With g the gradient in the other coordinates, and H the approximation of
the inverse Hessian, each iteration searches the projected path

    x(t) = clip(x - t H g)                                                                    (1)

for the weak Wolfe conditions, and updates H with the last trial. With that line search BFGS also
converges at kinks, where it takes the jump of the gradient for a very large curvature. Where
rounding hides the change of f over a step s, the gradients at its ends give it:

    f(x + s) - f(x) = (g(x) + g(x + s))'s / 2.                                                (2)

A thorough descent is one whose end is evidence of a minimum. It differs in three ways.

- It begins with an H that is far too large. Each update takes one direction down to the curvature
  that was measured, so the steps become short only when all directions have been tried.
- It also learns from a rejected trial just across the line's minimum (a null step, as in bundle
  methods), which is how it follows a steep kink.
- It is an active-set method. In a stiff valley the sign of a gradient says little, so a coordinate
  that reaches a bound is held until the others have converged, and H begins anew at each change.

References: D. P. Bertsekas, "Projected Newton methods for optimization problems with simple
constraints", SIAM J. Control and Optimization 20 (1982). For (2), W. W. Hager and H. Zhang, "A new
conjugate gradient method with guaranteed descent and an efficient line search", SIAM J.
Optimization 16 (2005).
"""

import dataclasses
from typing import NamedTuple

from sbgd_jax._local import line_search, solver
from sbgd_jax._local.geometry import ROUNDINGS, Box, blocked, precision, reach, rounding
from sbgd_jax._local.inverse_hessian import DENSE_UP_TO, Factored, Limited, diagonal
from sbgd_jax._local.line_search import EXPANSION, Line
from sbgd_jax._local.solver import Descent, Evaluation, Tolerance
from sbgd_jax._runtime.arrays import (
    Array,
    barrier,
    dot,
    either,
    finite_or_zero,
    if_any,
    namespace,
    positive_or_one,
    select,
)

# A thorough descent's first H is too large by the square of this, which is about the largest
# condition number that float64 can solve.
OPTIMISM = 1e7
CLEAR_RISE = 1e3  # A rise is clear at this many times the noise level, which is only an estimate.


class Memory(NamedTuple):
    gradient: Array  # At the iterate, with 0 for what is not finite.
    hessian: Factored | Limited
    held: Array
    fresh: Array  # Whether H begins anew, at a trial that is the iterate itself.
    direction: Array  # Its largest coordinate is one unit.
    line: Line
    radius: Array  # The longest first trial of a line search, in units.
    lowest: Array  # The least value so far. Steps by (2) may not creep up from it.
    released: Array  # What `lowest` was when held coordinates were last released.
    contradicted: Array  # Whether a value on this line has risen as it should have fallen.


class _Judgement(NamedTuple):
    """What a trial has shown."""

    line: Line
    outcome: line_search.Outcome
    contradicted: Array
    ending: Array  # GOING, unless the line search cannot go on.


@dataclasses.dataclass(frozen=True)
class BFGS:
    """`radius` is the length of the first trial, in units."""

    radius: float
    thorough: bool = False

    def init(self, x: Array, unit: Array, blank: Evaluation) -> Descent:
        xp, zeros = namespace(x), namespace(x).zeros_like(x)
        zero, none = zeros[..., 0], xp.full_like(blank.value, xp.inf)
        memory = Memory(
            gradient=zeros,
            hessian=diagonal(unit),
            held=zeros > 0,
            fresh=zero == 0,
            direction=zeros,
            line=line_search.begin(zero, zero, zero),
            radius=zero + self.radius,
            lowest=none,
            released=none,
            contradicted=zero > 0,
        )
        return solver.start(x, unit, blank.value, memory)

    def informed(self, descent: Descent, root: Array) -> Descent:
        """New descents whose first H is root root', unless there are too many unknowns for that."""
        if not isinstance(hessian := descent.memory.hessian, Factored):
            return descent
        hessian = hessian._replace(root=root, scaled=hessian.scaled | True)
        return descent._replace(memory=descent.memory._replace(hessian=hessian))

    def tell(self, descent: Descent, new: Evaluation, box: Box, tolerance: Tolerance) -> Descent:
        xp, old, x = namespace(descent.trial), descent.memory, descent.point.x
        new = new._replace(gradient=finite_or_zero(new.gradient))
        noise = barrier(rounding(descent.point.value, old.gradient, x) + tolerance.noise)
        finest = tolerance.finest_step(x, self.thorough)
        line, outcome, contradicted, ending = _judged(descent, new, box, noise, finest)
        moves = old.fresh | outcome.accepted
        point = select(moves, solver.feasible(descent.trial, new.value), descent.point)

        # If the line search is over, learn from its last trial, and begin the next.
        learns = ~old.fresh & (outcome.finished | (outcome.across & self.thorough))
        s, y = descent.trial - x, xp.where(old.held, 0, new.gradient - old.gradient)
        turns, taken = old.fresh | learns, xp.where(outcome.finished, old.line.step, 0)
        memory = old._replace(
            gradient=select(moves, new.gradient, old.gradient),
            hessian=if_any(learns, lambda h: h.updated(s, y, learns, s != 0), old.hessian),
            line=line,
            radius=xp.maximum(old.radius, EXPANSION * taken),
            lowest=xp.minimum(old.lowest, point.value),
            contradicted=contradicted & ~turns,
        )
        turned, full = self._turned(memory, point.x, descent.unit, box)
        converged = self._has_converged(turned, full, tolerance, noise, finest)
        memory = select(turns, turned, memory)._replace(fresh=xp.zeros_like(turns))
        ending = xp.where(turns, xp.where(converged, solver.CONVERGED, solver.GOING), ending)
        if self.thorough and box is not None:
            stepped = (learns | outcome.accepted) & ~old.fresh
            memory = _with_active_set(memory, point.x, box, stepped, ending, noise)

        step = xp.where(memory.fresh, 0, memory.line.step)
        # A trial that follows a rejection may be the one to learn from.
        needs_gradient = self.thorough & (memory.fresh | ~turns)
        return Descent(
            point,
            trial=point.x + step[..., None] * memory.direction,
            ceiling=xp.where(needs_gradient, xp.inf, point.value + noise),
            predicted=-memory.line.slope * memory.line.step,
            unit=descent.unit,
            ending=xp.where(memory.fresh, solver.GOING, ending),
            memory=memory,
        )

    def _turned(self, old: Memory, x: Array, unit: Array, box: Box) -> tuple[Memory, Array]:
        """The memory with a new direction and line for (1), and the full step's length in units."""
        xp, gradient, hessian = namespace(x), old.gradient, old.hessian
        held = blocked(box, x, gradient)
        if self.thorough:
            held = old.held | (held & old.fresh[..., None])
            hessian = either(
                old.fresh,
                lambda: diagonal(optimistic(gradient, unit, held), scaled=True),
                lambda: old.hessian,
            )
        hessian, direction, length = hessian.newton_step(barrier(xp.where(held, 0, gradient)))
        direction = xp.where(held | blocked(box, x, -direction), 0, direction)
        size = (abs(direction) / unit).max(-1)
        direction = barrier(direction / positive_or_one(size)[..., None])
        full, slope = xp.where(hessian.scaled, length * size, xp.inf), dot(gradient, direction)
        line = line_search.begin(xp.minimum(full, old.radius), slope, xp.full_like(slope, xp.inf))
        return old._replace(hessian=hessian, held=held, direction=direction, line=line), full

    def _has_converged(
        self, now: Memory, full: Array, tolerance: Tolerance, noise: Array, finest: Array
    ) -> Array:
        """Whether the full step along a new direction is not worth taking."""
        step, predicted = abs(full[..., None] * now.direction), -now.line.slope * full
        small = predicted <= tolerance.reduction + noise
        if self.thorough:
            # Short steps prove little in L-BFGS, and a bound's push shows only at the last digit.
            small &= (step <= tolerance.step).all(-1) & isinstance(now.hessian, Factored)
            small &= ~now.held.any(-1) | (predicted <= noise)
        # Along a level valley the terms of the slope cancel, and only their rounding is left.
        terms = dot(abs(now.gradient), abs(now.direction))
        lost = ~(-now.line.slope > ROUNDINGS * precision(finest) * terms)
        return small | lost | (step <= finest).all(-1)


def _with_active_set(
    now: Memory, x: Array, box: tuple[Array, ...], stepped: Array, ending: Array, noise: Array
) -> Memory:
    """Hold a coordinate that has reached a bound. At convergence, release those that pull away."""
    xp, on_bound = namespace(x), (x <= box[0]) | (x >= box[1])
    lands = stepped & (on_bound & ~now.held).any(-1)
    pulls = (now.held & ~blocked(box, x, now.gradient)).any(-1)
    releases = (ending == solver.CONVERGED) & pulls & ~lands & (now.lowest < now.released - noise)
    step = now.line.step
    if isinstance(now.hessian, Factored):  # A clipped step would leave the valley.
        step = xp.minimum(step, reach(box, x, now.direction))
    return now._replace(
        held=select(lands | releases, on_bound & lands[..., None], now.held),
        fresh=lands | releases,
        line=now.line._replace(step=step),
        released=xp.where(releases, now.lowest, now.released),
    )


def _judged(descent: Descent, new: Evaluation, box: Box, noise: Array, finest: Array) -> _Judgement:
    """Tell the line search, and say why it has failed, if it has."""
    xp, old, trial = namespace(descent.trial), descent.memory, descent.trial
    rise = new.value - descent.point.value
    level = (abs(rise) <= noise) & (new.value <= old.lowest + noise)
    by_slopes = dot(old.gradient + new.gradient, trial - descent.point.x) / 2
    slope = dot(new.gradient, xp.where(blocked(box, trial, -old.direction), 0, old.direction))
    resolution = line_search.resolution(old.direction, finest)
    line, outcome = line_search.tell(
        old.line, barrier(xp.where(level, by_slopes, rise)), slope, resolution
    )

    # Both ends slope down, and yet the value has risen. If that rise shrinks with the step until it
    # is lost in noise, the gradient is wrong. If it stays, there is a jump or a wall.
    obstructed = ~outcome.accepted & ~outcome.curved & ~(rise <= CLEAR_RISE * noise)
    contradicted = old.contradicted | (obstructed & (rise < CLEAR_RISE**0.5 * descent.predicted))
    ending = xp.where(obstructed, solver.STALLED, solver.CONVERGED)
    ending = xp.where(outcome.failed, ending, solver.GOING)
    ending = xp.where(old.contradicted & level & ~outcome.curved, solver.BAD_GRADIENT, ending)
    return _Judgement(line, outcome, contradicted & ~(outcome.accepted | outcome.curved), ending)


def optimistic(gradient: Array, unit: Array, held: Array) -> Array:
    """The root of a diagonal H that moves each free coordinate far, however small its slope."""
    xp, free = namespace(unit), namespace(unit).where(held, 0, unit)
    if unit.shape[-1] > DENSE_UP_TO:  # L-BFGS rescales its diagonal at every step.
        return free
    steepness = xp.sqrt(abs(gradient)) * xp.sqrt(free)
    steepest = positive_or_one(steepness.max(-1, keepdims=True))
    steepness = xp.where(steepness > 0, xp.maximum(steepness, precision(unit) * steepest), steepest)
    return OPTIMISM * free / steepness
