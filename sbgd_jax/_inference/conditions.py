"""The minimum that a solution stands for, and whether the implicit function theorem holds there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sbgd_jax._inference import hessian as hessians
from sbgd_jax._local import solver, verify
from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._runtime.arrays import irregular

_MOST_TURNS = 5000
# A coordinate has no derivative if rounding, by a cautious estimate, moves it by this share.
_WORST_ROUNDING = 1e-2


class End(NamedTuple):
    """Where an optimizer has ended."""

    x: jax.Array
    value: jax.Array


class Minimum(NamedTuple):
    x: jax.Array
    free: jax.Array  # The coordinates that no bound holds.
    hessian: hessians.Hessian
    smooth: jax.Array  # Whether it is a minimum and no kink, so that its value has a derivative.
    regular: jax.Array  # [d], the coordinates that have a derivative too.


def examine(objective: JaxProblem, end: End, trusted: jax.Array) -> Minimum:
    """Refine a solution, and compare the gradients on a short line through it."""
    box, info = objective.box, jnp.finfo(end.x.dtype)
    eps, most = float(info.eps), jnp.where(trusted, _MOST_TURNS, 0)
    unit = jnp.where(end.x != 0, jnp.abs(end.x), 1)
    standard = verify.Standard(unit, end.x, near=eps * unit)
    first = verify.begin_unconstrained(standard, *end)
    last = verify.run(
        objective.value_and_gradient, standard, box, first, lambda test: test.turns < most
    )
    x, height, _ = last.most_exact(last.noise)
    # The test comes back only to within `near`, which cannot improve a coordinate without a slope.
    exact = (objective.raw_gradient(end.x) == 0) & (jnp.abs(x - end.x) <= standard.near)
    x = jnp.where(exact, end.x, x)
    gradient = objective.raw_gradient(x)
    pinned = jnp.zeros(len(x), bool) if box is None else box[0] >= box[1]
    free = ~(objective.blocked(x, gradient) & (gradient != 0)) & ~pinned
    hessian = hessians.measure(objective, x, free)
    product = hessians.product_at(objective, x, free)

    # The sizes to which rounding is relative. At a value of 0, only the descent's start shows one.
    values = jnp.abs(height) + eps * jnp.abs(last.round.reference)
    depth = jnp.maximum(jnp.sqrt(values).astype(x.dtype), float(info.tiny) ** 0.4)
    size = jnp.where(free, jnp.abs(x) + jnp.abs(x - end.x) + depth * hessian.scale, 0)
    own, size = size, jnp.maximum(size, hessian.spread(size))
    room = jnp.inf if box is None else jnp.minimum(x - box[0], box[1] - x)
    step = jnp.where(free, jnp.minimum(eps**0.5 * size, room / 8), 0) * irregular(x)
    offsets = jnp.arange(-7, 8, 2, dtype=x.dtype)
    changes = jnp.diff(jax.lax.map(lambda k: objective.raw_gradient(x + k * step), offsets), axis=0)

    noise, expected = 8 * eps * size / hessian.scale / hessian.scale, product(2 * step)
    usual = hessian.spread(2 * jnp.abs(step)) / hessian.scale / hessian.scale
    linear = jnp.all((jnp.abs(changes - expected[None]) <= (usual / 5 + noise)[None]) | ~free[None])
    # A kink shows in the middle alone, and noise or higher powers on the sides too.
    sides = jnp.stack([changes[:3], changes[4:]])
    unrest = jnp.max(jnp.abs(jnp.diff(sides, axis=1)), axis=(0, 1))
    largest = jnp.max(jnp.abs(sides), axis=(0, 1))
    noise = jnp.where(linear, noise, 4 * eps**0.5 * largest)
    jump = jnp.abs(changes[3] - (changes[2] + changes[4]) / 2)
    even = jnp.all((jump <= 4 * unrest + noise) | ~free)
    slope = jnp.where(free, gradient, 0)
    level = jnp.all(jnp.abs(slope) <= jnp.maximum(usual * linear.astype(x.dtype), largest))

    # On a bound that does not push, the derivative differs from side to side.
    pushes = ~(jnp.abs(gradient) <= jnp.abs(changes[3]) * eps**0.25)
    clear = jnp.all(jnp.where(free, (room > 0) | ~hessian.determined, pinned | pushes))
    rounding = hessian.rounding(size)
    near = jnp.abs(hessian.solve(product, slope)) <= jnp.maximum(eps**0.5 * size, 8 * rounding)
    near &= rounding <= _WORST_ROUNDING * jnp.maximum(own, size / 10)
    near = jnp.all(near | ~free | ~hessian.determined)
    at_rest = level | (last.ending == solver.CONVERGED) & ~linear
    smooth = trusted & (last.ending <= solver.CONVERGED) & even & at_rest
    return Minimum(x, free, hessian, smooth, smooth & linear & clear & near & hessian.determined)
