"""`least_squares`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, curve_fit

import sbgd_jax as sbgd
from sbgd_jax import Status
from sbgd_jax._problem.tracing import with_jacobian
from tests.common import KEY, slow_if

T = np.linspace(0, 5, 40)
NOISE = 0.05 * np.random.default_rng(0).normal(size=40)


def decay(t, height, rate, level, xp=np):
    return height * xp.exp(-rate * t) + level


Y = decay(T, 3, 1.2, 0.5) + NOISE
LINE = 2 * T + 1 + NOISE


def misses(p, y=Y):
    return decay(T, *p, xp=jnp) - y


def fit(residuals=misses, x0=(1.0, 1.0, 1.0), **options):
    return sbgd.least_squares(residuals, np.array(x0), key=KEY, **options)


def by_scipy(y=Y, **options):
    def jacobian(t, height, rate, _):
        return np.stack([np.exp(-rate * t), -height * t * np.exp(-rate * t), 1 + 0 * t], axis=1)

    return curve_fit(decay, T, y, [3, 1, 1], jac=jacobian, xtol=1e-15, ftol=1e-15, **options)


@pytest.mark.parametrize("absolute", [False, True])
def test_it_agrees_with_curve_fit(absolute):
    sigma = 0.02 * (1 + T)
    result = fit(lambda p: misses(p) / sigma, absolute_sigma=absolute)
    x, covariance = by_scipy(sigma=sigma, absolute_sigma=absolute)
    assert result.status == Status.CONVERGED and result.dof == 37 and result.maxcv == 0
    np.testing.assert_allclose(result.x, x, rtol=1e-7)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-6)
    np.testing.assert_allclose(result.stderr, np.diag(covariance) ** 0.5, rtol=1e-6)
    np.testing.assert_allclose(result.residuals, misses(result.x) / sigma, atol=1e-12)
    assert result.fun == pytest.approx(float(np.sum(result.residuals**2)), rel=1e-13)


@pytest.mark.parametrize("seed", range(4))
def test_no_scale_matters(seed):
    rng = np.random.default_rng(seed)
    unit, size = 10.0 ** rng.uniform(-9, 9, 3), 10.0 ** rng.uniform(-12, 12)
    result, (x, covariance) = fit(lambda p: size * misses(p / unit), unit), by_scipy()
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.x / unit, x, rtol=1e-7)
    np.testing.assert_allclose(result.stderr / unit, np.diag(covariance) ** 0.5, rtol=1e-6)


def test_pytrees_complex_numbers_and_aux_in_float32(jax_defaults):
    def residuals(p, y):
        curve = decay(T, p["shape"][0], p["shape"][1], p["level"], jnp) - y
        return {"real": curve[:20].reshape(4, 5), "both": curve[20:30] + 1j * curve[30:]}, p[
            "level"
        ]

    guess, (x, covariance) = {"shape": [1.0, 1.0], "level": 0.0}, by_scipy()
    result = sbgd.least_squares(residuals, guess, key=KEY, args=(Y,), has_aux=True)
    assert result.success and result.aux == result.x["level"] and result.dof == 37
    assert result.residuals["real"].shape == (4, 5) and result.covariance.dtype == np.float32
    np.testing.assert_allclose(result.x["shape"], x[:2], rtol=1e-4)
    np.testing.assert_allclose(result.stderr["level"], covariance[2, 2] ** 0.5, rtol=1e-3)
    np.testing.assert_allclose(result.covariance[1:, 1:], covariance[:2, :2], rtol=1e-3)
    rows = [line.split() for line in str(result).splitlines()[:4]]
    assert [row[0] for row in rows] == ["parameter", "level", "shape[0]", "shape[1]"]
    assert list(map(float, rows[2][1:])) == pytest.approx([x[0], covariance[0, 0] ** 0.5], rel=5e-3)


def test_a_huge_first_value_makes_no_worse_fit_a_tie():
    y, starts = 2 * np.sin(7 * T) + NOISE, np.array([[2, 7.1, 0], [0.2, 8.5, 0]])

    def residuals(p):
        return jnp.append(p[0] * jnp.sin(p[1] * T) - y, 1e18 * p[2])

    options = {"spread": np.array([1, 3, 0.1]), "starts": starts + np.array([0, 0, 1])}
    result = fit(residuals, (0.2, 8.5, 1), **options)
    assert result.success and np.allclose(result.x, [2, 7, 0], atol=0.05)


def test_of_perfect_fits_the_one_near_the_guess_is_meant():
    result = fit(lambda p: jnp.sin(T + 1 + p) - np.sin(T + 1), 2.1 * np.pi)
    assert result.success and result.x == pytest.approx(2 * np.pi)


@pytest.mark.parametrize("key", range(3))
@pytest.mark.parametrize("truth", [[2, 0], [1, 0, 0]])
def test_a_perfect_fit_with_parameters_at_0_needs_no_more_digits(truth, key):
    t, guess = 2 * T, np.ones(len(truth)) + 0.5
    result = sbgd.least_squares(lambda p: jnp.polyval(p, t) - np.polyval(truth, t), guess, key=key)
    assert result.status == sbgd.Status.CONVERGED and np.allclose(result.x, truth)


def test_float32_parameters_with_float64_data():
    with jax.numpy_dtype_promotion("standard"):
        result = fit(x0=np.ones(3, "float32"), constraints=LinearConstraint([0, 1, 0], ub=1))
    assert result.success and (result.x.dtype, result.fun.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(result.x, by_scipy(bounds=(0, [9, 1, 9]))[0], rtol=1e-4)


def test_it_finds_a_frequency_and_lists_rivals():
    y = 2 * np.sin(7 * T) + NOISE
    result = fit(lambda p: p[0] * jnp.sin(p[1] * T) - y, (1.0, 1.0), bounds=(0, 12))
    assert np.allclose(result.x, [2, 7], atol=0.05) and result.n_minima > 2
    assert np.all(np.diff(result.minima_fun[: result.n_minima]) > 0) and "Other fits" in str(result)


@pytest.mark.parametrize("sign", [1, -1])
def test_of_equal_fits_it_takes_the_one_near_the_guess(sign):
    y = 2 * np.exp(-(((T - 2) / 0.7) ** 2)) + NOISE
    result = fit(lambda p: p[0] * jnp.exp(-(((T - 2) / p[1]) ** 2)) - y, (1.0, sign), spread=5)
    assert result.x[1] == pytest.approx(0.7 * sign, abs=0.05)
    assert np.allclose(result.minima[1], np.multiply(result.x, [1, -1]))


@pytest.mark.parametrize("wrap", [lambda fun: fun, slow_if(True, sbgd.from_numpy)])
def test_parameters_that_the_data_do_not_determine(wrap):
    """Only the product of the first two shows, and the last is unused."""
    result = fit(wrap(lambda p: p[0] * p[1] * T + p[2] - LINE), np.ones(4))
    plain = np.sqrt(np.diag(np.polyfit(T, LINE, 1, cov=True)[1]))
    assert result.success and result.determined.tolist() == [False, False, True, False]
    np.testing.assert_allclose(result.stderr, [np.inf, np.inf, plain[1], np.inf], rtol=1e-6)
    assert str(result).count("not determined") == 3 and np.isfinite(result.covariance).sum() == 1


def test_a_parameter_without_effect_and_a_sum_in_place_of_residuals_are_pointed_out():
    faint = fit(lambda p: p[0] * T + 1e-20 * jnp.sin(p[1]) * T**2 - 2 * T - NOISE, (1.0, 1))
    assert faint.determined.tolist() == [True, False] and "of 40 residuals" in str(faint)
    assert "should return each residual" in str(
        fit(lambda p: jnp.sum(misses(p) ** 2), max_evals=99)
    )


def test_too_few_data_give_no_errors_unless_sigma_is_known():
    def exact(p):
        return p[:2] - 1

    assert fit(exact, (0.0, 3)).stderr.tolist() == [np.inf] * 2
    assert fit(exact, (0.0, 3, 1), absolute_sigma=True).stderr.tolist() == [1, 1, np.inf]


def test_a_parameter_on_a_bound_is_marked():
    bounds = np.array([0, 0, 0.6]), np.inf
    result, (x, covariance) = fit(bounds=bounds), by_scipy(bounds=bounds)
    assert result.x[2] == 0.6 and result.at_bound.tolist() == [False, False, True]
    np.testing.assert_allclose(result.x, x, rtol=1e-6)
    np.testing.assert_allclose(result.stderr, [*np.diag(covariance)[:2] ** 0.5, np.nan], rtol=1e-5)
    assert "at a bound" in str(result).splitlines()[3]


def test_equal_bounds_and_equalities_take_a_direction_away():
    x, covariance = curve_fit(lambda t, a, k: decay(t, a, k, 0.5), T, Y)
    pinned = fit(bounds=(np.array([0, 0, 0.5]), np.array([9, 9, 0.5])))
    np.testing.assert_allclose(pinned.stderr, [*np.diag(covariance) ** 0.5, np.nan], rtol=1e-4)
    x, covariance = curve_fit(lambda t, a, k: decay(t, a, k, 3.5 - a), T, Y)
    tied = fit(constraints=LinearConstraint([1, 0, 1], 3.5, 3.5))
    assert tied.success and tied.maxcv < 1e-14 and tied.dof == pinned.dof == 38
    np.testing.assert_allclose(tied.x[:2], x, rtol=1e-5)
    np.testing.assert_allclose(tied.stderr, np.diag(covariance)[[0, 1, 0]] ** 0.5, rtol=1e-4)


def test_an_inequality_marks_what_it_holds_and_a_contradiction_has_no_errors():
    held = fit(constraints={"type": "ineq", "fun": lambda p: 1 - p[1] ** 2})
    assert held.x[1] == pytest.approx(1) and held.at_bound.tolist() == [False, True, False]
    lost = fit(constraints={"type": "eq", "fun": lambda p: 1 + p[1] ** 2})
    assert lost.status == Status.INFEASIBLE and np.isnan(lost.stderr).all()


def test_nan_in_the_data_is_named():
    result = fit(args=(np.where(np.isin(np.arange(40), [3, 17]), np.nan, Y),), max_evals=500)
    assert result.status == Status.NOT_FINITE and np.isnan(result.stderr).all()
    assert "2 of 40 are NaN or infinite: residuals[3], residuals[17]" in str(result)
    assert "NaN in the data" in result.message


def test_numpy_residuals_with_and_without_a_jac():
    def residuals(p, t):
        return np.polyval(p, t) - LINE

    x, covariance = np.polyfit(T, LINE, 1, cov=True)
    for jac in (None, lambda p, t: np.vander(t, 2)):
        result = fit(sbgd.from_numpy(residuals, jac), (1.0, 0), args=(T,))
        np.testing.assert_allclose(result.x, x, rtol=1e-8)
        np.testing.assert_allclose(result.covariance, covariance, rtol=1e-7)


def test_limits_targets_and_callbacks():
    assert fit(max_evals=100).nfev <= 100
    reached = fit(target=1.0)
    assert reached.status == Status.TARGET and np.allclose(reached.x, by_scipy()[0], rtol=1e-6)
    assert fit(callback=lambda now: now.nit > 3).status == Status.STOPPED


@jax.custom_vjp
def only_backward(x):
    return jnp.sin(x)


only_backward.defvjp(lambda x: (jnp.sin(x), x), lambda x, weight: (weight * jnp.cos(x),))


@jax.custom_vjp
def only_once(x):
    return jnp.sin(x)


def _by_a_loop(x, weight):
    return (
        jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, c[1] * jnp.cos(x)), (0, weight))[1],
    )


only_once.defvjp(lambda x: (jnp.sin(x), x), _by_a_loop)


@pytest.mark.parametrize("sine", [jnp.sin, only_backward, only_once])
def test_a_jacobian_takes_memory_like_its_size(sine):
    t, x = np.linspace(0, 1, 3000), jnp.array([2.0, 3])
    both = with_jacobian(lambda _, x: (x[0] * sine(x[1] * t), None), [], x, len(t), "fun")
    program = jax.jit(both).lower(x).compile()
    assert program.memory_analysis().temp_size_in_bytes < 8 * len(t) ** 2 / 4
    np.testing.assert_allclose(program(x)[0], np.stack([np.sin(3 * t), 2 * t * np.cos(3 * t)], 1))


@pytest.mark.slow
@pytest.mark.each_version
def test_intervals_cover_the_truth_under_vmap():
    truth = np.array([3, 1.2, 0.5])
    data = decay(T, *truth) + 0.05 * np.random.default_rng(1).normal(size=(500, 40))
    data[7, 0] = np.nan
    fits = jax.jit(jax.vmap(lambda y: fit(args=(y,), bounds=(0, 9), max_evals=300)))(data)
    assert np.flatnonzero(~fits.success).tolist() == [7] and "residuals[0]" in fits.message[7]
    covered = np.mean(abs(fits.x - truth[None]) < 2.026 * fits.stderr, axis=0)
    assert np.all((covered > 0.92) & (covered < 0.98))
    np.testing.assert_allclose(fits.covariance[0], by_scipy(data[0])[1], rtol=1e-6)


@pytest.mark.parametrize("rules", [(), LinearConstraint([1, 0], ub=1.5)])
@pytest.mark.slow
def test_derivatives_by_the_data(rules):
    def line(y):
        result = fit(lambda p: p[0] * T + p[1] - y, (1.0, 0), constraints=rules, max_evals=500)
        return result.x, result.stderr

    slopes, unknown = jax.jit(jax.jacfwd(line))(LINE)
    exact = [0 * T, 0 * T + 1 / 40] if rules else np.linalg.pinv(np.vander(T, 2))
    np.testing.assert_allclose(slopes, exact, atol=1e-9)
    assert np.isnan(unknown).all()


@pytest.mark.parametrize(
    ("residuals", "words"),
    [
        (3, "residuals must be a function"),
        (lambda p: None, "residuals must return real numbers, got None"),
        (lambda p: p[:0], "no numbers"),
        (lambda p: "far", "got str"),
        (lambda p: np.exp(p), r"from_numpy\(residuals\)"),
    ],
)
def test_mistakes_are_named(residuals, words):
    with pytest.raises((TypeError, ValueError), match=words):
        fit(residuals)
