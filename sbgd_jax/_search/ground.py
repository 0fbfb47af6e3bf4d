"""The ground on which a descent has ended, if that is no ordinary minimum.

Ground is level where some coordinate has no effect, as a rate has none once it is huge. If a fit's
Jacobian is Q R, then R_ii is the part of column i that the earlier columns cannot make up for. With
residuals r, the ground is level if some parameter has

    |R_ii| size_i <= LEVEL |r|.                                                               (1)

So this also finds a valley along which two parameters cancel. Any other objective has no slope at
a minimum either, so a descent counts as level only if all its points have had a coordinate with

    |g_i| size_i <= precision |f|.                                                            (2)

Reference: M. K. Transtrum, B. B. Machta and J. P. Sethna, "Geometry of nonlinear least squares with
applications to sloppy models and optimization", Physical Review E 83 (2011), call the way onto such
ground the evaporation of a parameter.
"""

from typing import NamedTuple

from sbgd_jax._local.geometry import precision, pull
from sbgd_jax._local.solver import Evaluation, Point
from sbgd_jax._runtime.arrays import Array, dot, namespace, norm
from sbgd_jax._search.space import Space

LEVEL = 1e-4  # In (1). The parameter's standard error is then hundreds of times its size.
_STEEPER = 10  # A pull counts if it is this many times what a kink at the edge would give.


class Ground(NamedTuple):
    """What the derivatives at the iterates of some descents have shown."""

    is_level: Array
    pull: Array  # As in `geometry.pull`. A fit has none.
    terms: Array  # About the squared size of the terms in a fit's residuals, or else +inf.


def unknown_ground(x: Array) -> Ground:
    zero = namespace(x).zeros_like(x[..., 0])
    return Ground(zero == 0, zero, zero + float("inf"))


def seen(space: Space, x: Array, at: Evaluation, parent: Point, old: Ground) -> Ground:
    """The ground at new iterates x, of descents that may have hopped from a `parent`."""
    xp, counts = namespace(x), space.free > 0
    sizes = xp.maximum(abs(x), xp.minimum(space.unit, 1))
    if space.integers is not None:
        counts = counts & ~space.integers
    if at.constraints is not None:  # A coordinate may have its effect through them.
        counts = counts & (at.jacobian == 0).all(-2)
    if at.factor is not None:
        effects = abs(xp.diagonal(at.factor, 0, -2, -1)) * sizes
        is_idle = effects <= LEVEL * xp.sqrt(at.value)[..., None]
        terms = dot(norm(at.factor[..., :-1].mT), sizes) ** 2
        return Ground((counts & is_idle).any(-1), old.pull, terms)
    is_idle = abs(at.gradient) * sizes <= precision(x) * abs(at.value)[..., None]
    # A coordinate that a hop has left at its minimum has no slope either.
    is_idle &= (x != parent.x) | (parent.value == xp.inf)[..., None]
    is_level = old.is_level & (counts & is_idle).any(-1)
    return Ground(is_level, pull(space.box, x, space.unit, at.gradient), old.terms)


def falls(ground: Ground, gain: Array) -> Array:
    """Whether descents are falling into a spike, as a likelihood does whose width runs to 0."""
    return ~(ground.pull <= _STEEPER * precision(ground.pull) ** 0.5 * abs(gain))
