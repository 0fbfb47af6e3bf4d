"""Agents in lanes. Each tries one point a turn, so one backtracks while its neighbour moves on."""

from typing import Any, NamedTuple

import numpy as np

from sbgd_jax._descent.backend import Array, Backend
from sbgd_jax._descent.box import blocked
from sbgd_jax._search.space import Space, move, offset, stretch

# How a descent has ended: from CONVERGED on, as a polish does.
GOING, DROPPED, CONVERGED, SHORT, UNBOUNDED, BAD_GRADIENT = range(6)

_DESCENT = 1e-4  # The share of the slope that a step has to gain.
_RETRY_RADIUS = 1e-4
FINEST = 1e-4  # A coordinate nearer to 0 than this is resolved no further than one this large.
# An agent sheds half its mass in a step that gains this share of its height above the leader.
_SLOW = 2e-3
# Gauss-Newton steps show most of their gain at once. One lane in four stays patient, for valleys.
_SLOW_IF_HASTY = 0.3
_LEAST_MASS = 0.01


class Lanes(NamedTuple):
    """Points are [d, n], and the rest [n]. Gradients and steps are in the space's units."""

    x: Array
    height: Array
    gradient: Array
    trial: Array  # The point that is asked for.
    step: Array  # From x to it.
    memory: Any
    radius: Array  # The longest step allowed, in any coordinate.
    log: Array
    mass: Array
    age: Array
    anchor: Array  # The height when the memory was last cleared.
    blind: Array  # The gradient is NaN, and shows no way down.
    overflows: Array  # The last step that failed led to -inf.
    end: Array


def idle(xp: Any, x: Array, worst: Array, memory: Any) -> Lanes:
    """Lanes at points [d, n] that wait to be started."""
    n, still = x.shape[1], xp.zeros_like(x)
    return Lanes(
        x=x,
        trial=x,
        memory=memory,
        end=xp.full(n, DROPPED, "int32"),
        **dict.fromkeys(("gradient", "step"), still),
        **dict.fromkeys(("height", "anchor"), xp.full(n, worst)),
        **dict.fromkeys(("radius", "mass"), still[0]),
        **dict.fromkeys(("log", "blind", "overflows"), xp.zeros(n, bool)),
        age=xp.zeros(n, "int32"),
    )


def start(xp: Any, lanes: Lanes, who: Array, x: Array, radius: Array, log: Array) -> Lanes:
    """Begin new descents in some lanes."""
    new = {"x": x, "trial": x, "height": xp.inf, "step": 0, "radius": radius, "log": log, "mass": 1}
    new |= {"age": 0, "anchor": xp.inf, "overflows": False, "end": GOING}
    fields = {name: xp.where(who, value, getattr(lanes, name)) for name, value in new.items()}
    return lanes._replace(**fields, memory=lanes.memory.forget(xp, who))


def take_in(ops: Backend, space: Space, lanes: Lanes, values: Array, gradients: Array) -> Lanes:
    """Accept or reject each lane's trial, and learn from it."""
    xp, s, born = ops.xp, lanes.step, lanes.age == 0
    pushes = blocked(xp, space.box, lanes.trial, gradients)
    gradients = gradients * stretch(xp, space, lanes.trial, lanes.log)
    known = xp.isfinite(gradients)
    gradients = xp.where(known, gradients, 0)

    finite, slope = xp.isfinite(values), (lanes.gradient * s).sum(0)
    rise = xp.where(finite, values, 0) - xp.where(born, 0, lanes.height)
    accepted = finite & (born | ((rise < 0) & (rise <= _DESCENT * slope)))
    y = xp.where(s == 0, 0, gradients - lanes.gradient)  # A bound may hold a coordinate.

    # After a rejection, go to the lowest point of the parabola through what is known.
    bends, length = finite & (rise > slope), abs(s).max(0)
    shrink = xp.where(bends, slope / xp.where(bends, 2 * (slope - rise), 1), 0.25)
    shorter = xp.minimum(xp.maximum(shrink, 0.1), 0.5) * xp.minimum(length, lanes.radius)

    new = lanes._replace(
        x=xp.where(accepted, lanes.trial, lanes.x),
        height=xp.where(accepted, values, lanes.height),
        gradient=xp.where(accepted, gradients, lanes.gradient),
        memory=lanes.memory.learn(ops, s, y, accepted & ~born),
        radius=xp.where(accepted, xp.maximum(lanes.radius, 4 * length), shorter).astype(s.dtype),
        age=lanes.age + 1,
        overflows=xp.where(accepted, lanes.overflows, values == -xp.inf),
    )

    def notice_nan(new: Lanes) -> Lanes:
        lost = ~(known | pushes).all(0) & ((gradients == 0) | pushes).all(0)
        return new._replace(blind=xp.where(accepted, lost, lanes.blind))

    return ops.shortcut(known.all() & ~lanes.blind.any(), notice_nan, new)


def next_trial(
    ops: Backend, space: Space, lanes: Lanes, thorough: Array, best: Array, floor: Array
) -> Lanes:
    """Choose each lane's next point, or end its descent. Gains under `floor` count as none.

    Only a `thorough` lane makes sure that it has converged; the others are dropped when stuck.
    """
    xp, x, height, eps = ops.xp, lanes.x, lanes.height, float(ops.xp.finfo(lanes.x.dtype).eps)
    held = blocked(xp, space.box, x, lanes.gradient)
    pull = xp.where(held, 0, lanes.gradient)
    steepest = abs(pull).max(0)
    downhill = pull / -xp.where(steepest > 0, steepest, 1)
    newton = xp.where(held, 0, -lanes.memory.times(ops, pull))
    slope, size = (newton * pull).sum(0), abs(newton).max(0)
    usable = (slope < 0) & (slope > -xp.inf)
    share = xp.minimum(lanes.radius / xp.where(usable, size, 1), 1)
    step = xp.where(usable, share * newton, lanes.radius * downhill)

    # It is stuck when rounding would swallow the step or its gain.
    noise = float(xp.finfo(height.dtype).eps) * abs(xp.where(height < xp.inf, height, 0))
    least = eps * xp.maximum(abs(x) / stretch(xp, space, x, lanes.log), FINEST)
    flat = (step * pull).sum(0) >= -xp.maximum(noise, floor)
    stuck = flat | (abs(step) <= least).all(0) | ~(height < xp.inf)

    def stop_or_retry(going: tuple[Lanes, Array]) -> tuple[Lanes, Array]:
        # The memory may be to blame, so a thorough lane forgets it for as long as that pays.
        retries = (
            stuck & thorough & (floor == 0) & (height < lanes.anchor - 8 * noise) & (steepest > 0)
        )
        verdict = xp.where(lanes.blind, BAD_GRADIENT, CONVERGED)
        verdict = xp.where(thorough, xp.where(lanes.overflows, UNBOUNDED, verdict), DROPPED)
        # At a kink the gradient misleads, and the way to the best point may still go down.
        towards = offset(xp, space, x, best, lanes.log)
        far = abs(towards).max(0)
        heading = xp.where(far > _RETRY_RADIUS, towards / xp.maximum(far, _RETRY_RADIUS), downhill)
        # Long enough for both x and the value to change.
        radius = xp.minimum(4 * noise / xp.where(steepest > 0, steepest, 1), 0.25).astype(x.dtype)
        radius = xp.maximum(xp.maximum(radius, 16 * least.max(0)), _RETRY_RADIUS)
        changed = lanes._replace(
            memory=ops.shortcut(~retries.any(), lambda old: old.forget(xp, retries), lanes.memory),
            radius=xp.where(retries, radius, lanes.radius),
            anchor=xp.where(retries, height, lanes.anchor),
            end=xp.where(stuck & ~retries & (lanes.end <= DROPPED), verdict, lanes.end),
        )
        return changed, xp.where(retries, radius * heading, step)

    new, taken = ops.shortcut(~stuck.any(), stop_or_retry, (lanes, step))
    end = xp.where((abs(x - space.middle) / space.unit).max(0) > eps**-2, UNBOUNDED, new.end)
    trial = move(xp, space, x, xp.where(end > DROPPED, 0, taken), lanes.log)
    return new._replace(trial=trial, step=offset(xp, space, x, trial, lanes.log), end=end)


def are_patient(n_lanes: int) -> Array:
    """The lanes of a fit that are not hasty to shed their mass."""
    return np.arange(n_lanes) % 4 == 3


def shed(xp: Any, before: Lanes, lanes: Lanes, leader: Array, spared: Array, hasty: bool) -> Lanes:
    """The paper's exchange and elimination, with heights weighed against progress.

    By height alone, descents would die before they show their worth.
    """
    young = before.age == 0
    height = xp.where(lanes.height < xp.inf, lanes.height, 0)
    gain = xp.where(young | ~(before.height < xp.inf), 0, before.height) - height
    gain = xp.maximum(gain, -(lanes.gradient * lanes.step).sum(0))
    gap = (xp.where(are_patient(len(young)), _SLOW, _SLOW_IF_HASTY) if hasty else _SLOW) * (
        height - xp.minimum(leader, height)
    )
    eta = gap / xp.where(gap > 0, gap + xp.maximum(gain, 0), 1)
    mass = xp.where(young | spared, 1, lanes.mass * (1 - eta * eta))
    return lanes._replace(
        mass=mass, end=xp.where((mass < _LEAST_MASS) & (lanes.end == GOING), DROPPED, lanes.end)
    )
