"""Section 5 of the paper."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbgd_jax as sbgd
from tests.common import starts

L = 8.0  # Of `wavy`, whose second derivative is 2 + 6 cos(2 x).
MU = 1 / 16  # `wavy` is not convex, but MU * F <= |F'|**2 everywhere.
METHOD = sbgd.SBGD(initial_step=2, tol_merge=0, tol_residual=0)


def wavy(x):
    return jnp.sum(x**2 + 3 * jnp.sin(x) ** 2)


def slope(x):
    return 2 * x + 3 * np.sin(2 * x)


def record(fun, method=METHOD, steps=60):
    positions = starts(20, 8, 3, low=-9, high=9)
    result = sbgd.run_trials(fun, positions, method=method, max_steps=steps, history=True)
    return jax.device_get(result.history)


@pytest.mark.slow
def test_lemma_5_1_bounds_the_step_and_the_descent():
    for descent, shrink in [(0.2, 0.9), (0.7, 0.5), (0.5, 0.99)]:
        history = record(wavy, METHOD.replace(descent=descent, shrink=shrink))
        squares = np.sum(slope(history.positions[:, :-1]) ** 2, axis=3)
        moving = history.alive[:, 1:] & (squares > 1e-16)
        demand = descent * (history.masses / history.masses.max(axis=2, keepdims=True))[:, 1:]
        moves = np.linalg.norm(np.diff(history.positions, axis=1), axis=3)
        least_step = (2 * shrink / L * (1 - demand))[moving]
        steps = moves[moving] / np.sqrt(squares[moving])
        assert np.all(steps >= least_step * (1 - 1e-9))
        assert np.min(steps / least_step) < 2  # The bound is near enough to be worth testing.
        fall = -np.diff(history.heights, axis=1)[moving]
        assert np.all(fall >= least_step * (demand * squares)[moving] * (1 - 1e-9))


@pytest.mark.slow
def test_the_gradient_at_the_leader_goes_to_zero():
    fun = sbgd.objectives.rastrigin(3)
    history = record(fun, steps=100)
    first, last = (
        np.linalg.norm(jax.vmap(jax.grad(fun))(history.x[:, n]), axis=1) for n in (0, -1)
    )
    assert first.min() > 1 and last.max() < 1e-5


@pytest.mark.slow
def test_the_rate_is_linear_under_the_polyak_lojasiewicz_condition():
    x = np.linspace(-50, 50, 100_001)
    assert np.all(MU * (x**2 + 3 * np.sin(x) ** 2) <= slope(x) ** 2)
    history = record(wavy)
    rate = 1 - 2 * MU * METHOD.shrink * METHOD.descent * (1 - METHOD.descent) / L
    assert np.all(history.fun <= history.fun[:, :1] * rate ** np.arange(61)[None])
    # Linear indeed: each further 20 iterations gain at least the same factor.
    assert np.all(history.fun[:, 20::20] <= 1e-3 * history.fun[:, :-20:20])


@pytest.mark.slow
def test_the_rate_is_polynomial_on_a_flat_minimum():
    """x**4 has flatness beta = 4/3, so F falls as n**(-beta / (2 - beta)) = n**-2."""
    history = record(lambda x: jnp.sum(x**4), METHOD.replace(initial_step=0.3), steps=2000)
    exponents = np.log(history.fun[:, 2000] / history.fun[:, 1000]) / np.log(2)
    np.testing.assert_allclose(np.median(exponents), -2, atol=0.1)
    assert np.all(history.fun[:, 2000] * 2000**2 < 3 / (8 * 0.3) ** 2 * 1.01)
