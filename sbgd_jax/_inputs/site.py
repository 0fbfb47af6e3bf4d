"""What an entry point knows of the points at which it will call a user's function."""

import contextvars
from typing import Any, NamedTuple

import jax
import numpy as np

from sbgd_jax._arguments.points import Layout, replaced
from sbgd_jax._runtime.arrays import as_constant, is_concrete, numpy_unless_jax


class Hints(NamedTuple):
    """The first three are like x. Any may be None."""

    x0: Any = None
    spread: Any = None
    bounds: Any = None
    integers: np.ndarray | None = None  # A flat mask.

    @property
    def known(self) -> "Hints":
        """Without those that are traced."""
        return Hints(*(part if is_concrete(part) else None for part in self))

    def scales(self, layout: Layout) -> Any:
        """[4, d]: the bounds, each coordinate's unit, and the first guess."""
        x0, spread, bounds = jax.tree.map(as_constant, self[:3])
        xp, ones = numpy_unless_jax(x0, spread, bounds), np.ones(layout.dim, layout.dtype)
        open_box = -np.inf * ones, np.inf * ones
        lower, upper = open_box if bounds is None else map(layout.flatten, bounds)
        unit = upper / 2 - lower / 2 if spread is None else layout.flatten(spread)
        unit = xp.where((unit > 0) & (unit < np.inf), unit, ones)
        return xp.stack([lower, upper, unit, 0 * ones if x0 is None else layout.flatten(x0)])

    def examples(self, layout: Layout, count: int) -> np.ndarray:
        """[count, d] in float64: the first guess and points round it, as far as it is known now."""
        lower, upper, unit, guess = self.known.scales(layout).astype(float)
        first = np.clip(guess + (self.known.x0 is None), lower, upper)
        low, high = np.maximum(first - unit, lower), np.minimum(first + unit, upper)
        shares = np.random.default_rng(0).uniform(size=(count - 1, layout.dim))
        points = np.vstack([first, np.clip(low * (1 - shares) + high * shares, lower, upper)])
        return points if self.integers is None else np.where(self.integers, points.round(), points)


NO_HINTS = Hints()


class Site(NamedTuple):
    """A call of a user's JAX function that is being traced. It may pass x to a NumPy function."""

    name: str
    x: Any
    hints: Hints
    originals: dict[int, Any]  # The arguments as they were given, by the ids of their tracers.


SITE: contextvars.ContextVar[Site | None] = contextvars.ContextVar("site", default=None)


def is_traced(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def with_stand_ins(tree: Any) -> Any:
    """For a real call of a function while some of its arguments are traced."""
    return replaced(tree, is_traced, lambda leaf: np.ones(leaf.shape, leaf.dtype))
