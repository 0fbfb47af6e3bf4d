"""Problems with constraints in SciPy's forms, for float64. `least` is the best known value."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint


class Problem(NamedTuple):
    loss: Callable
    constraints: list
    low: np.ndarray
    high: np.ndarray
    least: float


def jitted(rule):
    """A constraint as SciPy's solvers take it best: its function and Jacobian under `jit`."""
    if isinstance(rule, LinearConstraint):
        return rule
    if isinstance(rule, dict):
        rule = NonlinearConstraint(rule["fun"], 0, 0 if rule["type"] == "eq" else np.inf)
    fun, jac = jax.jit(rule.fun), jax.jit(jax.jacfwd(rule.fun))
    return NonlinearConstraint(
        lambda x: np.asarray(fun(x), float), rule.lb, rule.ub, lambda x: np.asarray(jac(x), float)
    )


def violation(rule, x):
    """How far x is from meeting a `jitted` constraint. It is negative inside an inequality."""
    values = rule.A @ x if isinstance(rule, LinearConstraint) else rule.fun(x)
    return float(np.max(np.maximum(rule.lb - values, values - rule.ub)))


def circles():
    """Ten equal circles in the unit square, as large as can be: centres, then the radius."""
    i, j = np.triu_indices(10, 1)

    def gaps(x):
        centres, radius = x[:-1].reshape(10, 2), x[-1]
        apart = jnp.sum((centres[i] - centres[j]) ** 2, axis=1) - 4 * radius**2
        return jnp.concatenate([apart, x[:-1] - radius, 1 - x[:-1] - radius])

    rules = [{"type": "ineq", "fun": gaps}]
    return Problem(lambda x: -x[-1], rules, np.zeros(21), np.ones(21), -0.148204322565)


def crescent():
    """Problem g06 of CEC 2006: a sliver between two circles, 0.007% of the box."""

    def squared_distances(x):
        return (x[0] - jnp.array([5.0, 6])) ** 2 + (x[1] - 5) ** 2

    def loss(x):
        return (x[0] - 10) ** 3 + (x[1] - 20) ** 3

    rules = [NonlinearConstraint(squared_distances, [100, -np.inf], [np.inf, 82.81])]
    return Problem(loss, rules, np.array([13.0, 0]), np.full(2, 100.0), -6961.8138755802)


def spring():
    """The lightest coil spring: wire diameter, coil diameter, turns."""

    def slack(x):
        wire, coil, turns = x
        shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
        return jnp.array([
            coil**3 * turns / (71785 * wire**4) - 1,
            1 - shear - 1 / (5108 * wire**2),
            140.45 * wire / (coil**2 * turns) - 1,
            1 - (wire + coil) / 1.5,
        ])  # fmt: skip

    box = np.array([0.05, 0.25, 2]), np.array([2, 1.3, 15])
    rules = [NonlinearConstraint(slack, 0, np.inf)]
    return Problem(lambda x: (x[2] + 2) * x[1] * x[0] ** 2, rules, *box, 0.012665232788)


def charges():
    """Sixteen charges on the unit sphere (Thomson's problem), by equality constraints."""
    i, j = np.triu_indices(16, 1)

    def energy(x):
        x = x.reshape(16, 3)
        return jnp.sum(1 / jnp.linalg.norm(x[i] - x[j], axis=1))

    rules = [{"type": "eq", "fun": lambda x: jnp.sum(x.reshape(16, 3) ** 2, axis=1) - 1}]
    return Problem(energy, rules, np.full(48, -1.0), np.ones(48), 92.911655302)


def concave():
    """Problem g01 of CEC 2006: a concave quadratic on a polytope, with many minima at corners."""
    rows, limits = np.zeros((9, 13)), [10, 10, 10] + [0] * 6
    for k, (a, b) in enumerate([(0, 1), (0, 2), (1, 2)]):
        rows[k, [a, b]], rows[k, [9 + a, 9 + b]] = 2, 1
        rows[3 + k, [k, 9 + k]] = -8, 1
        rows[6 + k, [3 + 2 * k, 4 + 2 * k, 9 + k]] = -2, -1, 1

    def loss(x):
        return 5 * jnp.sum(x[:4] - x[:4] ** 2) - jnp.sum(x[4:])

    high = np.array([1.0] * 9 + [100] * 3 + [1])
    return Problem(loss, [LinearConstraint(rows, ub=limits)], np.zeros(13), high, -15.0)


PROBLEMS = (circles, crescent, spring, charges, concave)
