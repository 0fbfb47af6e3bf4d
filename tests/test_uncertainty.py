"""`intervals`, `propagate`, the information criteria, and the band for new measurements."""

import pickle

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
import scipy.stats

import sbgd_jax as sbgd
from tests.released import RELEASES

T = np.linspace(0, 10, 60)
SIGMA = np.linspace(0.03, 0.1, 60)
Y = 3 * np.exp(-0.7 * T) + 0.5 + np.random.default_rng(0).normal(0, SIGMA)
GUESS = {"height": 1.0, "rate": 1.0, "floor": 0.0}


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def residuals(p, y=Y):
    return (p[0] * jnp.exp(-p[1] * T) + p[2] - y) / SIGMA


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"absolute_sigma": True},
        {"bounds": ([0, 0, 0.49], [9, 0.72, 9])},
        {"bounds": ([0, 0, 0.5], [9, 9, 0.5])},
        {"loss": "cauchy", "f_scale": 0.8},
        {"integrality": [True, False, False]},
    ],
    ids=str,
)
def test_a_result_remembers_the_options_that_its_intervals_need(options):
    guess = [1, 0.6, 0.5]
    result = sbgd.least_squares(residuals, guess, args=(Y,), local=True, **options)
    expected = sbgd.curve_fit(decay, T, Y, guess, SIGMA, local=True, **options).intervals(0.9)
    stored = pickle.loads(pickle.dumps(result))
    np.testing.assert_allclose(sbgd.intervals(residuals, stored, 0.9, (Y,)), expected, rtol=1e-5)
    assert jax.tree.structure(result) == jax.tree.structure(
        sbgd.least_squares(residuals, guess, local=True)
    )


def test_complex_data_that_set_only_a_lower_limit_say_so():
    omega, rng = np.logspace(0, 3, 30), np.random.default_rng(3)

    def impedance(p):
        return p["series"] + p["slope"] * p["time"] / (1 + 1j * omega * p["time"])

    z = impedance({"series": 1, "slope": 2, "time": 1e3}) + [0.01, 0.01j] @ rng.normal(size=(2, 30))

    def misfit(p):
        with jax.numpy_dtype_promotion("standard"):
            return impedance(p) - z

    guess = {"series": 1.0, "slope": 1.0, "time": 10.0}
    result = sbgd.least_squares(misfit, guess, bounds=(0, None), local=True)
    low, high = sbgd.intervals(misfit, result)
    assert high["time"] == np.inf and low["slope"] < 2 < high["slope"]
    held = {"time": (float(low["time"]),) * 2}
    at_end = sbgd.least_squares(misfit, {**guess, "time": low["time"]}, bounds=held, local=True)
    rise = scipy.stats.t.ppf(0.975, int(result.dof)) ** 2 * result.fun / int(result.dof)
    assert at_end.fun - result.fun == pytest.approx(float(rise), rel=1e-3)


def test_intervals_refuse_what_is_not_the_fits():
    rule = {"type": "eq", "fun": lambda p: p[0] + p[2] - 3.5}
    result = sbgd.least_squares(residuals, [1, 1, 0], constraints=rule, local=True)
    low, high = sbgd.intervals(residuals, result, constraints=rule)
    assert low[0] + high[2] == pytest.approx(3.5)
    with pytest.raises(ValueError, match="had constraints"):
        sbgd.intervals(residuals, result)
    with pytest.raises(ValueError, match="does not give the fit's value"):
        sbgd.intervals(residuals, result, args=(Y + 0.05,), constraints=rule)
    with pytest.raises(ValueError, match="level must be"):
        sbgd.intervals(residuals, result, 95, constraints=rule)
    with pytest.raises(ValueError, match="batch"):
        sbgd.intervals(residuals, jax.tree.map(lambda leaf: leaf[None], result))
    with pytest.raises(TypeError, match=r"its own \.intervals"):
        sbgd.intervals(decay, sbgd.curve_fit(decay, T, Y, local=True))
    with pytest.raises(TypeError, match="got GlobalResult"):
        sbgd.intervals(jnp.cosh, sbgd.global_minimize(jnp.cosh, 1.0, local=True))


def test_a_loss_function_has_to_be_passed_again():
    def cauchy(z):
        return jnp.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2

    own, named = (
        sbgd.least_squares(residuals, [1, 1, 0], loss=f, local=True) for f in (cauchy, "cauchy")
    )
    with pytest.raises(ValueError, match="any loss function"):
        sbgd.intervals(residuals, own)
    ends = sbgd.intervals(residuals, own, loss=cauchy)
    np.testing.assert_allclose(ends, sbgd.intervals(residuals, named), rtol=1e-6)


def test_a_profile_that_meets_a_better_fit_warns():
    def nll(x):
        return (x**2 - 1) ** 2 + x / 4

    with pytest.warns(RuntimeWarning, match="not round the best one"):
        sbgd.intervals(nll, sbgd.maximum_likelihood(nll, 1.0, local=True))


@pytest.mark.parametrize("fixed", [False, True])
def test_propagated_errors_and_criteria_are_lmfits(fixed):
    model = lmfit.Model(decay)
    parameters = model.make_params(**GUESS)
    parameters["floor"].set(0.5, vary=not fixed)
    parameters.add("area", expr="height / rate + 10 * floor")
    theirs = model.fit(Y, parameters, t=T, weights=1 / SIGMA)
    bounds = {"floor": (0.5, 0.5)} if fixed else {}
    fit = sbgd.curve_fit(decay, T, Y, [1, 1, 0.5], SIGMA, bounds=bounds, local=True)
    area = theirs.params["area"]
    for quantity in (lambda p: p[0] / p[1] + 10 * p[2], lambda p: float(p[0] / p[1] + 10 * p[2])):
        np.testing.assert_allclose(sbgd.propagate(quantity, fit), [area.value, area.stderr], 1e-4)
    np.testing.assert_allclose([fit.aic, fit.bic], [theirs.aic, theirs.bic], 1e-7)


@pytest.mark.parametrize("offset", [2000, 2_459_000, 1.7e8])
@pytest.mark.parametrize("wrap", [lambda value: value, np.asarray], ids=["JAX", "NumPy"])
def test_a_propagated_error_stays_right_far_from_0(offset, wrap):
    t = offset + 10 * T
    result = sbgd.least_squares(lambda p: p[0] + p[1] * t - Y, [0, 0], local=True)
    _, error = sbgd.propagate(lambda p: wrap(p[0] + p[1] * t.mean()), result)
    assert error == pytest.approx(np.sqrt(result.fun / 58 / 60), rel=5e-3)

    date = sbgd.least_squares(lambda p: p - (offset + Y), offset, local=True)
    _, error = sbgd.propagate(lambda p: jnp.tanh(wrap(p) - float(date.x)), date)
    assert error == pytest.approx(float(date.stderr), rel=1e-3)


def test_a_quantity_may_be_any_pytree_and_is_open_where_the_fit_is():
    guess = {**GUESS, "idle": 1.0}
    result = sbgd.least_squares(lambda p: residuals([p[name] for name in GUESS]), guess, local=True)
    values, errors = sbgd.propagate(
        lambda p: {"life": 1 / p["rate"], "both": jnp.stack([p["floor"], p["idle"]])}, result
    )
    assert values["life"] == pytest.approx(1 / result.x["rate"])
    assert errors["life"] == pytest.approx(result.stderr["rate"] / result.x["rate"] ** 2)
    np.testing.assert_allclose(errors["both"], [result.stderr["floor"], np.inf])
    for bad in (lambda p: complex(p["rate"]), lambda p: None, 3):
        with pytest.raises(TypeError, match="quantity must"):
            sbgd.propagate(bad, result)
    with pytest.raises(TypeError, match="all parameters as one argument"):
        sbgd.propagate(lambda height, rate, floor, idle: 1 / rate, result)


def test_the_band_for_new_measurements_is_that_of_a_linear_model():
    fit, new = sbgd.curve_fit(lambda t, a, b: a + b * t, T, Y, local=True), np.array([-3, 5, 20.0])
    leverage = 1 / 60 + (new - 5) ** 2 / np.sum((T - 5) ** 2)
    half = scipy.stats.t.ppf(0.95, 58) * np.sqrt(fit.result.fun / 58 * (1 + leverage))
    low, high = fit.band(new, 0.9, prediction=True)
    np.testing.assert_allclose((high - low) / 2, half, rtol=1e-8)


@pytest.mark.parametrize("absolute", [False, True])
def test_the_band_for_new_measurements_follows_their_sigma(absolute):
    fit = sbgd.curve_fit(decay, T, Y, sigma=SIGMA, absolute_sigma=absolute, local=True)
    scale = 1.959964 if absolute else scipy.stats.t.ppf(0.975, 57) * (fit.result.fun / 57) ** 0.5

    def added(t, **options):
        halves = np.ptp([fit.band(t), fit.band(t, prediction=True, **options)], axis=1) / 2
        return np.sqrt(halves[1] ** 2 - halves[0] ** 2) / scale

    np.testing.assert_allclose(added(T), SIGMA, rtol=1e-6)
    np.testing.assert_allclose(added(T[:2], sigma=[0.2, 0.3]), [0.2, 0.3], rtol=1e-6)
    with pytest.raises(ValueError, match="Pass theirs to band as sigma"):
        added(T + 1)
    with pytest.raises(ValueError, match=r"sigma has shape \(3,\)"):
        added(T, sigma=[1, 2, 3])
    with pytest.raises(ValueError, match="needs prediction=True"):
        fit.band(T, sigma=1)


def test_all_fits_print_their_correlations_and_rivals():
    def line(p):
        return p["offset"] + p["root"] ** 2 * (T + 100) + Y

    guess = {"offset": 1.0, "root": 1.0}
    squares = sbgd.least_squares(line, guess, starts={"offset": 1.0, "root": -1.0}, local=True)
    likelihood = sbgd.maximum_likelihood(
        lambda p: jnp.sum(line(p) ** 2), guess, starts=squares.minima, local=True
    )
    for text in map(str, (squares, likelihood)):
        assert "Strong correlations: offset and root -1.000." in text
        assert "Another fit is as good" in text and "root = -0.4" in text


@pytest.mark.parametrize("release", RELEASES[1:3], ids=lambda folder: folder.name)
def test_a_stored_fit_of_an_earlier_release_has_errors_to_propagate(release):
    result = pickle.loads((release / "pickles" / "FitResult.pickle").read_bytes())
    assert sbgd.propagate(lambda x: x["a"][1], result)[1] == pytest.approx(result.stderr["a"][1])
    assert result.aic == pytest.approx(6 * np.log(result.fun / 6) + 2 * (6 - int(result.dof)))
    with pytest.raises(ValueError, match="earlier release"):
        sbgd.intervals(residuals, result)


@pytest.mark.slow
@pytest.mark.each_version
def test_they_work_under_jit_and_on_a_batch():
    def fit(y):
        return sbgd.least_squares(residuals, jnp.ones(3), args=(y,), local=True)

    data = np.stack([Y, Y + 0.1 * np.cos(9 * T)])
    results = [fit(y) for y in data]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)
    ends = jax.jit(jax.vmap(lambda result, y: sbgd.intervals(residuals, result, args=(y,))))
    low, high = ends(batch, np.stack([Y + 1, data[1]]))
    assert np.isnan(low[0]).all()
    expected = sbgd.intervals(residuals, results[1], args=(data[1],))
    np.testing.assert_allclose([low[1], high[1]], expected, rtol=1e-5)
    np.testing.assert_allclose(sbgd.propagate(lambda p: p, batch)[1], batch.stderr)
    np.testing.assert_allclose(
        jax.jit(lambda batch: batch.bic)(batch), [one.bic for one in results]
    )
