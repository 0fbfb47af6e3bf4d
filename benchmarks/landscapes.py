"""Functions of many unknowns with very many minima, of which the best is known."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax.objectives import ackley, rastrigin


class Landscape(NamedTuple):
    """The search begins within `spread` of the origin."""

    fun: Callable[[jax.Array], jax.Array]
    dim: int
    spread: float
    least: float


def lennard_jones(x: jax.Array) -> jax.Array:
    atoms = x.reshape(-1, 3)
    first, second = np.triu_indices(len(atoms), 1)
    attraction = jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(attraction**2 - attraction)


_MIXED_SHIFTS = np.random.default_rng(0).uniform(-4, 4, 100)
LANDSCAPES = {
    "Ackley20": Landscape(ackley(20, shift=10), 20, 3.0, 0.0),
    "Rastrigin20": Landscape(rastrigin(20, shift=5), 20, 3.0, 0.0),
    "Rastrigin50": Landscape(rastrigin(50, shift=5), 50, 3.0, 0.0),
    "Rastrigin100": Landscape(rastrigin(100, _MIXED_SHIFTS), 100, 5.0, 0.0),
    "LennardJones13": Landscape(lennard_jones, 3 * 13, 1.5, -44.326801),
    "LennardJones26": Landscape(lennard_jones, 3 * 26, 2.0, -108.315616),
    "LennardJones38": Landscape(lennard_jones, 3 * 38, 2.0, -173.928427),
}
