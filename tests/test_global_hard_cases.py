"""Easy problems in hard forms: nearly dependent columns, many points, many unknowns, and noise."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import sbgd_jax as sbgd
from sbgd_jax import Status
from tests.common import KEY, bowl

U = np.linspace(0, 1, 50)
NOISE = np.random.default_rng(0).normal(0, 0.1, 50)


@pytest.mark.parametrize(
    ("t", "dtype"),
    [(1.7e12 + 60e3 * U, "float64"), (1e23 * (1 + U), "float64"), (2000 + 20 * U, "float32")],
    ids=["milliseconds", "molecules", "years"],
)
def test_a_line_against_a_large_abscissa(t, dtype):
    t, y = t.astype(dtype), (20 + 3 * U + NOISE).astype(dtype)
    fit = sbgd.least_squares(lambda p: p[0] * t + p[1] - y, np.ones(2, dtype), key=KEY)
    assert fit.success and fit.nfev < 4000
    assert fit.fun == pytest.approx(np.polyfit(U, y, 1, full=True)[1][0], rel=1e-3)


def test_differences_move_a_parameter_whose_guess_is_tiny():
    def residuals(p):
        return p[0] * np.exp(-5 * p[1] * U) + p[2] - 3 * np.exp(-3.5 * U) - 0.5 - NOISE

    fit = sbgd.least_squares(sbgd.from_numpy(residuals), [1.0, 1.0, 1e-16], key=KEY)
    assert fit.success
    np.testing.assert_allclose(fit.x, optimize.least_squares(residuals, np.ones(3)).x, rtol=1e-4)


def test_differences_give_the_errors_of_a_parabola_in_years():
    t, y = 2000 + 20 * U, 1 + 2 * U + 4 * U**2 + NOISE
    residuals = sbgd.from_numpy(lambda p: np.polyval(p, t) - y)
    fit = sbgd.least_squares(residuals, np.ones(3), key=KEY, max_evals=2000)
    right = np.sqrt(np.diag(np.polyfit(t, y, 2, cov=True)[1]))
    np.testing.assert_allclose(fit.stderr, right, rtol=1e-2)


def test_a_costly_fit_stops_sooner_than_a_cheap_one():
    def peak(count):
        t = np.linspace(0, 10, count)
        y = 3 * np.exp(-((t - 4) ** 2)) + 1 + np.random.default_rng(0).normal(0, 0.2, count)

        def residuals(p):
            return p[0] * jnp.exp(-((t - p[1]) ** 2) / (2 * p[2] ** 2)) + p[3] - y

        return sbgd.least_squares(residuals, [2, 5, 1, 0.5], key=KEY)

    cheap, costly = peak(200), peak(100_000)
    assert cheap.success and costly.success and costly.nfev < min(cheap.nfev, 2000)
    np.testing.assert_allclose(abs(costly.x), [3, 4, 0.5**0.5, 1], rtol=0.01)


@pytest.mark.slow
def test_a_convex_portfolio_of_300_weights():
    rng, x0 = np.random.default_rng(0), np.full(300, 1 / 300)
    loadings, gain = rng.normal(0, 0.1, (300, 5)), rng.normal(0.05, 0.03, 300)
    risk = 5 * (loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.05, 300)))
    whole = optimize.LinearConstraint(np.ones(300), 1, 1)
    rules = {"bounds": optimize.Bounds(0, 1), "constraints": whole}

    def cost(w):
        return w @ risk @ w - gain @ w

    right = optimize.minimize(cost, x0, jac=lambda w: 2 * risk @ w - gain, tol=1e-12, **rules)
    result = sbgd.global_minimize(cost, x0, key=KEY, **rules)
    assert result.success and result.nfev < 1000
    assert result.fun == pytest.approx(right.fun, rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"max_evals": 2000}])
def test_noisy_values_are_named(options):
    rng = np.random.default_rng(0)
    noisy = sbgd.from_numpy(lambda x: np.sum((x - 1) ** 2) + rng.normal(0, 0.1))
    result = sbgd.global_minimize(noisy, np.zeros(4), key=KEY, bounds=(-5, 5), **options)
    assert result.status == Status.NOISY and "noisy" in result.message and result.nfev <= 2000


def test_what_dense_algebra_cannot_do_is_refused_at_once():
    with pytest.raises(ValueError, match=r"100,000 unknowns .* 80\.0 GB .* global_minimize"):
        sbgd.least_squares(lambda x: x - 1, np.zeros(100_000), key=KEY)
    with pytest.raises(ValueError, match="20,000 unknowns"):
        sbgd.global_minimize(
            bowl, np.zeros(20_000), key=KEY, constraints={"type": "eq", "fun": jnp.sum}
        )
    with pytest.raises(ValueError, match=r"3,000 unknowns .* max_seconds=5 cannot be kept"):
        sbgd.least_squares(lambda x: x - 1, np.zeros(3000), key=KEY, max_seconds=5)


@pytest.mark.parametrize("seed", range(2))
def test_a_fit_of_rank_one_does_not_run_off_into_rounding(seed):
    """Far along its level valley, rounding gives sums of squares below the true least."""
    rows, weights = np.arange(1.0, 201), np.arange(1.0, 101)
    fit = sbgd.least_squares(
        lambda x: rows * (weights @ x) - 1, np.ones(100), key=seed, max_minima=2
    )
    assert fit.success and abs(fit.x).max() < 100
    assert fit.fun == pytest.approx(200 - rows.sum() ** 2 / (rows @ rows), rel=1e-9)
