"""Telling a descent towards an asymptote from one into a flat minimum.

Rounding hides the gain of both. On exp(-x) or 1 / x, quasi-Newton steps keep their length while
their predicted reductions fade. At a minimum of x^p the steps shrink too, and the reductions fade
only as their length to the power p.
"""

from typing import NamedTuple

from sbgd_jax._local.arrays import Array, namespace

# It is an asymptote if so many steps in a row have slowed by less than SLOWING, and their predicted
# reduction has faded to FADED. A minimum would need a power of 15 for that.
STEPS, SLOWING, FADED = 10, 4, 1e-9


class Stretch(NamedTuple):
    """The last steps in a row that have gained nothing and have hardly slowed."""

    length: Array  # The greatest,
    predicted: Array  # and the greatest predicted reduction.
    steps: Array


def follow(old: Stretch, length: Array, predicted: Array, level: Array) -> tuple[Stretch, Array]:
    """The stretch after a step, and whether it shows an asymptote. A length of 0 is no step."""
    xp = namespace(length)
    keeps_on = level & (length > old.length / SLOWING)
    fades = keeps_on & (predicted < FADED * old.predicted) & (old.steps >= STEPS)
    resets, greatest = (length > 0) & ~keeps_on, xp.where(keeps_on, predicted, 0)
    stretch = Stretch(
        length=xp.where(resets, length, xp.maximum(length, old.length)),
        predicted=xp.where(resets, 0, xp.maximum(greatest, old.predicted)),
        steps=xp.where(resets, 0, old.steps + keeps_on),
    )
    return stretch, fades
