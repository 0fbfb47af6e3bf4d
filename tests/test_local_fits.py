"""`local=True`, and what a search says when a limit has cut it short."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import sbgd_jax as sbgd
from tests.common import tilted_wells

T = np.linspace(0, 10, 100)
Y = 3 * np.exp(-0.7 * T) + 0.5 + np.random.default_rng(0).normal(0, 0.05, 100)


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def residuals(p, y=Y):
    return p[0] * jnp.exp(-p[1] * T) + p[2] - y


def counted(fitter, **options):
    calls = []
    fit = fitter(lambda t, *p: calls.append(p) or decay(t, *p), T, Y, [1, 1, 0], **options)
    return fit, len(calls)


@pytest.mark.parametrize(("verify", "most"), [(False, 2), (True, 10)])
def test_it_has_scipys_fit_for_a_few_times_its_calls(verify, most):
    (popt, pcov), theirs = counted(scipy.optimize.curve_fit)
    fit, ours = counted(sbgd.curve_fit, local=True, verify=verify)
    np.testing.assert_allclose(fit[0], popt, rtol=1e-5)
    np.testing.assert_allclose(fit[1], pcov, rtol=1e-4)
    assert ours <= most * theirs and fit.result.success == verify


@pytest.mark.parametrize("wrap", [lambda f: f, sbgd.from_numpy], ids=["JAX", "NumPy"])
def test_it_stays_in_the_basins_of_the_guess_and_the_starts(wrap):
    fun, guess = wrap(tilted_wells), np.array([1.2, 0.8])
    alone = sbgd.global_minimize(fun, guess, local=True)
    assert alone.success and alone.n_minima == 1 and (alone.x > 0.9).all()
    starts = np.array([[-1.2, 0.8], [np.nan, 0], [-0.8, -0.9]])
    several = sbgd.global_minimize(fun, guess, local=True, starts=starts)
    assert several.success and several.n_minima == 3
    np.testing.assert_array_equal(np.sign(several.minima[:3]), [[-1, -1], [-1, 1], [1, 1]])


def test_a_limit_is_not_there_to_be_spent():
    plain = sbgd.least_squares(residuals, jnp.ones(3), local=True)
    limited = sbgd.least_squares(
        residuals, jnp.ones(3), local=True, max_evals=10**6, max_seconds=99
    )
    assert limited.success and limited.nfev == plain.nfev < 100


@pytest.mark.parametrize(
    ("fun", "guess", "status"),
    [
        (lambda x: 1 + jnp.exp(-x[0]) + x[1] ** 2, [0, 1], "UNBOUNDED"),
        (lambda x: x[0] + x[1] ** 2, [0, 1], "UNBOUNDED"),
        (lambda x: jnp.log(x).sum(), [-1, -1], "NOT_FINITE"),
    ],
)
def test_no_minimum_is_no_success(fun, guess, status):
    assert sbgd.global_minimize(fun, guess, local=True).status == sbgd.Status[status]


def test_a_guess_on_a_saddle_ends_at_a_minimum():
    result = sbgd.global_minimize(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0], local=True)
    assert result.success and result.fun < 1e-20


def test_constraints_integers_and_targets_hold():
    inside = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    result = sbgd.global_minimize(jnp.sum, [3, 0], constraints=inside, local=True)
    assert result.success and result.fun == pytest.approx(-(2**0.5))
    never = {"type": "ineq", "fun": lambda x: -1 - x @ x}
    failed = sbgd.global_minimize(jnp.sum, [3, 0], constraints=never, local=True)
    assert failed.status == sbgd.Status.INFEASIBLE
    options = {"integrality": [False, False, True], "local": True}
    whole = sbgd.least_squares(lambda p: residuals(p, Y + 2.5), [1, 1, 3.2], **options)
    assert whole.success and whole.x[2] == 3
    met = sbgd.least_squares(residuals, jnp.ones(3), target=1.0, local=True)
    assert met.status == sbgd.Status.TARGET


@pytest.mark.parametrize("seed", range(3))
def test_a_polynomial_in_years_reaches_the_least_sum(seed):
    years, y = np.linspace(2000, 2020, 40), np.random.default_rng(seed).normal(size=40)
    least = np.sum((np.polynomial.Polynomial.fit(years, y, 3)(years) - y) ** 2)
    result = sbgd.least_squares(lambda p: jnp.polyval(p, years) - y, jnp.ones(4), local=True)
    assert result.success and result.fun == pytest.approx(least, rel=1e-5)


def test_a_long_valley_in_many_dimensions_is_followed_to_its_end():
    result = sbgd.global_minimize(sbgd.objectives.rosenbrock(120), -jnp.ones(120), local=True)
    assert result.success and result.fun < 1e-12


@pytest.mark.parametrize("in_numpy", [False, True])
def test_a_search_that_is_cut_short_says_what_its_test_would_take(in_numpy):
    fun = sbgd.from_numpy(lambda p: decay(T, *p) - Y) if in_numpy else residuals
    cut = sbgd.least_squares(fun, [2, 1, 0], max_evals=60 if in_numpy else 12)
    assert cut.status == sbgd.Status.MAX_EVALS and "local=True" in cut.message
    promised = int(re.findall(r"\d+", cut.message)[in_numpy])
    assert sbgd.least_squares(fun, cut.x, local=True, max_evals=promised).success


def test_an_interrupted_local_fit_keeps_its_best_point():
    seen = []
    result = sbgd.least_squares(
        residuals, jnp.ones(3), local=True, callback=lambda now: seen.append(now.fun) or now.nit > 2
    )
    assert result.status == sbgd.Status.STOPPED and result.fun == pytest.approx(min(seen))


def test_local_is_a_flag():
    with pytest.raises(TypeError, match="local must be True or False"):
        sbgd.curve_fit(decay, T, Y, local="yes")


@pytest.mark.slow
@pytest.mark.each_version
def test_under_vmap_each_curve_has_its_eager_fit_and_derivative():
    def fit(y):
        return sbgd.least_squares(residuals, jnp.ones(3), args=(y,), bounds=(0, 9), local=True)

    # They are more than go side by side, and one has no fit.
    data = Y + np.random.default_rng(1).normal(0, 0.05, (150, 100))
    data[7, 3] = np.nan
    batch = jax.jit(jax.vmap(fit))(data)
    assert np.flatnonzero(~batch.success).tolist() == [7]
    for index in 0, 8, 149:
        one = fit(data[index])
        np.testing.assert_allclose(batch.x[index], one.x, rtol=1e-6)
        np.testing.assert_allclose(batch.stderr[index], one.stderr, rtol=1e-5)
    assert jax.grad(lambda shift: fit(Y + shift).x[2])(0.0) == pytest.approx(1)


def test_thousands_of_starts_need_no_matrix_of_all_pairs():
    starts = np.random.default_rng(0).uniform(-2, 2, (30_000, 2))
    result = sbgd.global_minimize(tilted_wells, np.ones(2), starts=starts, local=True, verify=False)
    assert result.status == sbgd.Status.UNTESTED and (result.x < -1).all()
