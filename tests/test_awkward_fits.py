"""Fits that once ended in a wrong answer, or in a needless failure."""

import math
import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import sbgd_jax as sbgd
from benchmarks import drawn_intervals, unguessed_fits
from sbgd_jax import Status

T = np.linspace(0, 5, 30)
DAYS = np.datetime64("2021-03-01") + np.arange(30).astype("timedelta64[D]")


def noise(sigma, count=30, seed=0):
    return np.random.default_rng(seed).normal(0, sigma, count)


def decay(t, height, rate, floor, *, xp=np):
    return height * xp.exp(-rate * t) + floor


def line(t, slope, offset):
    return slope * t + offset


def least(model, x, y, start, **options):
    return np.sum((model(x, *optimize.curve_fit(model, x, y, start, **options)[0]) - y) ** 2)


# Level ground.


@pytest.mark.parametrize("upper", [1e4, 1e9, 1e300])
@pytest.mark.parametrize("xp", [np, jnp])
def test_a_decay_is_found_within_wide_bounds(xp, upper):
    for seed in range(3):
        y = decay(T, 3, 1.2, 0.5) + noise(0.05, seed=seed)
        fit = sbgd.curve_fit(partial(decay, xp=xp), T, y, bounds=(0, upper), key=seed)
        assert fit.result.fun == pytest.approx(least(decay, T, y, [3, 1.2, 0.5]))


def test_a_sum_of_squares_is_found_within_wide_bounds_too():
    y = decay(T, 3, 1.2, 0.5) + noise(0.05)

    def squares(p):
        return jnp.sum((decay(T, *p, xp=jnp) - y) ** 2)

    result = sbgd.global_minimize(squares, np.full(3, 5e3), bounds=(0, 1e4))
    assert result.fun == pytest.approx(least(decay, T, y, [3, 1.2, 0.5]))


def test_growth_is_found_where_the_guess_says_decay():
    day = np.arange(20.0, 50)
    y = 3 * np.exp(0.13 * (day - 20)) + 5 + noise(1)
    fit = sbgd.curve_fit(decay, day, y)
    assert fit.result.fun == pytest.approx(least(decay, day, y, [0.2, -0.13, 5]))


@pytest.mark.parametrize("guess", [[1, 10, 2, 1], [5, -3, 0.5, 0.1]])
def test_a_peak_far_from_the_guess_is_found(guess):
    def peak(x, height, centre, width, floor):
        return height * np.exp(-(((x - centre) / width) ** 2)) + floor

    x = np.linspace(400, 700, 60)
    y = peak(x, 4, 590, 25, 1) + noise(0.1, 60)
    fit = sbgd.curve_fit(peak, x, y, guess)
    assert fit.result.fun == pytest.approx(least(peak, x, y, [4, 590, 25, 1]))


def test_a_good_guess_keeps_the_starts_near_and_an_overflow_in_math_is_no_error():
    rates, y = [], decay(T, 3, 1.2, 0.5) + noise(0.05)

    def model(t, height, rate, floor):
        rates.append(float(rate))
        return [height * math.exp(-rate * one) + floor for one in t]

    guessed = sbgd.curve_fit(model, T, y, [2, 2, 0.4])
    assert np.mean(np.abs(rates) > 1e3) < 0.01
    np.testing.assert_allclose(sbgd.curve_fit(model, T, y)[0], guessed[0], rtol=1e-5)


def test_drawn_fits_without_a_guess_are_no_worse_than_scipys():
    table = np.array([unguessed_fits.measure(n, ["SciPy", "ours"]) for n in range(4000, 4020)])
    (scipys, ours), best = table[..., 0].T, (1 + unguessed_fits.SOLVED) * table[:, 0, 1]
    assert np.all((ours <= np.maximum(scipys, best)) | (ours == np.inf))
    assert np.sum(ours <= best) >= 18


def test_ends_on_level_ground_are_no_hits():
    y = noise(1)
    result = sbgd.least_squares(lambda p: p[0] + 0 * p[1] - y, np.ones(2), max_evals=2000)
    assert result.success and result.n_hits == 1 and list(result.determined) == [True, False]


@pytest.mark.parametrize("order", [1, -1], ids=["growth", "decay"])
def test_an_exponential_in_years_reaches_its_least(order):
    year, y = np.arange(2001.0, 2009), np.array([120, 151, 178, 231, 270, 349, 410, 520.0])[::order]

    def model(t, a, b):
        return a * np.exp(b * t)

    right = least(model, year - 2001, y, [y[0], 0.2 * order])
    assert sbgd.curve_fit(model, year, y).result.fun == pytest.approx(right)


def test_an_exponential_that_would_overflow_is_no_success():
    year = np.arange(2001.0, 2009)
    y = np.exp(0.6 * (year - 2001))
    with pytest.raises(RuntimeError, match="centre"):
        sbgd.curve_fit(lambda t, a, b: a * np.exp(b * t), year, y)


# Rounding.


def mixture(p, width=lambda w: w):
    data = np.r_[noise(1), 6.0]
    parts = jax.scipy.stats.norm.logpdf(data[:, None], p[None, :2], width(p[None, 2:]))
    return -jax.nn.logsumexp(parts, 1).sum()


def test_a_width_that_runs_to_0_is_unbounded_and_the_true_minimum_is_kept():
    result = sbgd.global_minimize(mixture, [0, 5, 1, 1], bounds=([-9, -9, 0, 0], 9), max_evals=2e4)
    assert result.status == Status.UNBOUNDED
    assert result.minima_fun[1] == pytest.approx(25.2723, abs=1e-3)


def test_the_logarithm_of_that_width_is_no_success_either():
    result = sbgd.global_minimize(partial(mixture, width=jnp.exp), [0, 5, 0, 0], max_evals=2e4)
    assert not result.success and min(result.x[2:]) < -20


@pytest.mark.parametrize("wrap", [lambda f: f, sbgd.from_numpy], ids=["JAX", "NumPy"])
@pytest.mark.parametrize(
    ("fun", "status"),
    [
        (lambda n: 1 + 1 / n, Status.UNBOUNDED),
        (lambda n: 1 + 2.0**-n, Status.UNBOUNDED),
        (lambda n: -n / (1 + n), Status.UNBOUNDED),
        (lambda n: (abs(500 - n) + 500 - n) ** 2, Status.CONVERGED),
        (lambda n: 1 / n + n / 1e6, Status.CONVERGED),
    ],
)
def test_an_integers_asymptote_is_told_from_a_plateau(fun, status, wrap):
    fun = wrap(lambda n, fun=fun: fun(n[0]))
    assert sbgd.global_minimize(fun, [1], bounds=(1, np.inf), integrality=True).status == status


def test_an_assignment_is_found_from_zeros():
    cost = np.random.default_rng(0).uniform(1, 9, (3, 3))
    rules = [{"type": "eq", "fun": lambda x, axis=axis: x.sum(axis) - 1} for axis in (0, 1)]
    options = {"bounds": (0, 1), "integrality": True, "constraints": rules, "max_evals": 3000}
    result = sbgd.global_minimize(lambda x: jnp.sum(cost * x), np.zeros((3, 3)), **options)
    assert result.maxcv == 0
    assert result.fun == pytest.approx(cost[optimize.linear_sum_assignment(cost)].sum())


@pytest.mark.parametrize("loss", ["huber", "soft_l1"])
@pytest.mark.parametrize("xp", [np, jnp])
def test_a_fill_value_is_named_and_a_smaller_outlier_is_fitted(loss, xp):
    def fit(outlier):
        y = decay(T, 4, 1.1, 0.5) + noise(0.05)
        y[[7, 22]] = outlier
        options = {"loss": loss, "f_scale": 0.1}
        return sbgd.curve_fit(partial(decay, xp=xp), T, y, [1, 1, 1], **options)

    np.testing.assert_allclose(fit(1e6)[0], [4, 1.1, 0.5], rtol=0.1)
    with pytest.raises(RuntimeError, match=r"residuals\[7\], residuals\[22\]") as caught:
        fit(1e20)
    assert caught.value.result.status == Status.UNRESOLVED


def test_an_error_finer_than_float32_is_told_and_a_perfect_fit_is_not():
    with jax.enable_x64(False):
        f = np.linspace(5e9 - 5e4, 5e9 + 5e4, 201)

        def dip(depth, centre, width):
            return 1 - depth / (1 + (2 * (f - centre) / width) ** 2)

        y, bounds = dip(0.6, 5e9 + 3300, 1e4) + noise(0.003, 201), ([0, f[0], 1e3], [1, f[-1], 1e5])
        with pytest.warns(RuntimeWarning, match="float64"):
            fit = sbgd.least_squares(lambda p: dip(*p) - y, [0.5, 5e9, 2e4], bounds=bounds)
        t = T.copy()  # JAX keeps the dtype that it gave T in another test's trace.
        perfect = sbgd.least_squares(lambda p: line(t, *p) - line(t, 1e6, 0), [1, 1])
    assert fit.status == Status.PRECISION and perfect.status == Status.CONVERGED


# Bands and intervals.


@pytest.mark.parametrize(("origin", "degree"), [(0, 2), (2000, 2), (2.46e6, 2), (1.7e9, 1)])
def test_the_band_of_a_polynomial_is_the_closed_form(origin, degree):
    assert drawn_intervals.band_error(origin, degree) < 1e-3


def test_the_ends_of_drawn_intervals_lie_on_an_independent_profile():
    ratios = np.concatenate([drawn_intervals.measure(n) for n in (4001, 4002, 4006, 4007, 4009)])
    assert np.isfinite(ratios).sum() > 20 and not np.any(abs(ratios - 1) > 0.01)


def test_a_profile_that_cannot_be_followed_is_left_open():
    t = np.linspace(1, 5, 30)
    fit = sbgd.curve_fit(
        lambda t, a, k: a * np.exp(k * t), t, 0.1 * np.exp(0.1 * t) + noise(1, seed=5)
    )
    with pytest.warns(RuntimeWarning, match="under its threshold at.* k = "):
        assert fit.intervals()[1][1] == np.inf


@pytest.mark.parametrize("floor", [0, 0.3])
def test_a_parameter_without_effect_in_a_perfect_fit_has_its_bounds(floor):
    bounds = [0, 0.1, -1], [0, 3, 1]
    with pytest.warns(optimize.OptimizeWarning):
        fit = sbgd.curve_fit(partial(decay, xp=jnp), T, np.full(30, floor), bounds=bounds)
    np.testing.assert_allclose(fit.intervals(), [[0, 0.1, floor], [0, 3, floor]], atol=1e-12)


def test_a_model_that_has_changed_is_refused():
    rate = 1.0
    fit = sbgd.curve_fit(
        lambda t, a, b: decay(t, a, rate, b), T, decay(T, 3, rate, 1) + noise(0.05)
    )
    rate = 1.1
    for later in (fit.intervals, partial(fit.band, T)):
        with pytest.raises(ValueError, match="no longer"):
            later()


@pytest.mark.parametrize("wrap", [np.array, pd.Series, lambda t: {"t": t.copy()}])
def test_the_data_are_copied(wrap):
    def model(x, slope, offset):
        return line(np.asarray(x["t"] if isinstance(x, dict) else x), slope, offset)

    x, y = wrap(T), line(T, 2, 1) + noise(0.1)
    fit = sbgd.curve_fit(model, x, y)
    before = fit.intervals()
    (x["t"] if isinstance(x, dict) else x)[:], y[:] = 0, 0
    np.testing.assert_array_equal(fit.intervals(), before)


def test_a_missing_date_is_missing():
    days, y = DAYS.copy(), 0.5 * np.arange(30) + noise(0.2)
    days[4] = np.datetime64("NaT", "D")
    with pytest.raises(ValueError, match="xdata must not contain"):
        sbgd.curve_fit(line, days, y)
    fit = sbgd.curve_fit(line, days, y, nan_policy="omit")
    assert fit[0][0] == pytest.approx(0.5, abs=0.01) and fit.result.dof == 27


@pytest.mark.parametrize("days", [DAYS, DAYS - DAYS[0]], ids=["dates", "durations"])
def test_a_band_takes_times_in_another_unit(days):
    fit = sbgd.curve_fit(line, days, 0.5 * np.arange(30) + noise(0.2))
    fit, noon = pickle.loads(pickle.dumps(fit)), days[:2] + np.timedelta64(12, "h")
    for times in (noon, list(noon), pd.Series(noon)):
        np.testing.assert_allclose(fit.band(times), fit.band(days[:2].astype(float) + 0.5))


@pytest.mark.parametrize("sigma", [0, 0.05])
def test_swapped_terms_are_no_rival_and_count_as_hits(sigma):
    def two(t, a, k, b, m):
        return a * np.exp(-k * t) + b * np.exp(-m * t)

    fit = sbgd.curve_fit(two, T, two(T, 2, 0.3, 3, 4) + noise(sigma), bounds=(0, 10))
    result = fit.result
    assert result.n_hits >= np.sum(result.minima_fun == result.fun) == 2
    assert not any(words in str(fit) for words in ("rival", "Another", "Other fits"))


# Needless failures.


@pytest.mark.parametrize("power", [0.6, 1.1])
def test_a_hill_curve_with_a_dose_of_0_has_scipys_fit_and_true_intervals(power):
    dose, model = np.r_[0, np.geomspace(0.01, 10, 29)], partial(unguessed_fits.hill, np)
    y = model(dose, 1, 5, 0.5, power) + noise(0.2)
    fit, right = sbgd.curve_fit(model, dose, y, bounds=(0, 99)), least(model, dose, y, [1, 5, 1, 1])
    assert fit.result.fun == pytest.approx(right)
    end = fit.intervals()[0][3]
    held = least(lambda x, *p: model(x, *p, end), dose, y, fit[0][:3], bounds=(0, 99))
    assert held == pytest.approx(right * (1 + stats.f.ppf(0.95, 1, 26) / 26), rel=1e-4)


def test_a_model_in_jax_stays_there_with_reverse_mode_alone_or_an_overflow_far_off():
    traced = []

    @jax.custom_vjp
    def twice(v):
        return 2 * v

    twice.defvjp(lambda v: (2 * v, None), lambda _, g: (2 * g,))

    def model(wrap, t, top, middle):
        traced.append(isinstance(top, jax.core.Tracer))
        return wrap(top) / (1 + jnp.exp(-300 * (t - middle) / middle**3))

    for wrap in (twice, lambda v: 2 * v):
        t = np.linspace(-9, 9, 30)
        fit = sbgd.curve_fit(partial(model, wrap), t, model(wrap, t, 2, 6) + noise(0.01), [1, 5])
        np.testing.assert_allclose(fit[0], [2, 6], rtol=0.02)
    assert traced.count(False) < 50


@pytest.mark.parametrize("offset", [0, 1])
def test_a_loss_in_numpy_gives_scipys_fit(offset):
    def loss(z):
        return np.array([np.log1p(z) + offset, 1 / (1 + z), -1 / (1 + z) ** 2])

    y = line(T, 2, 1) + noise(0.1) + 4 * (np.arange(30) % 7 == 0)
    right = optimize.curve_fit(line, T, y, method="trf", loss=loss)[0]
    np.testing.assert_allclose(sbgd.curve_fit(line, T, y, loss=loss)[0], right, rtol=1e-3)

    def fit(y):
        return sbgd.least_squares(lambda p: line(T, *p) - y, [1, 1], loss=loss).x

    with pytest.warns(RuntimeWarning, match="loss that JAX cannot trace"):
        np.testing.assert_allclose(fit(y), right, rtol=1e-3)
    with pytest.raises(TypeError, match=r"Write it with jax\.numpy"):
        jax.jit(fit)(y)


@pytest.mark.parametrize("off", [False, np.False_, jnp.array(False)])
def test_a_switch_takes_a_bool(off):
    result = sbgd.global_minimize(
        lambda v: (v["size"] - 1 - v["on"]) ** 2 - v["on"],
        {"on": off, "size": 0.5},
        bounds={"on": (False, True), "size": (0, 4)},
        integrality={"on": True},
        starts={"on": off, "size": 1.0},
    )
    assert result.x["on"] == 1 and result.x["size"] == pytest.approx(2)


def test_curve_fit_takes_integers_by_name():
    y = line(T, 2.2, 1) + noise(0.1)
    assert sbgd.curve_fit(line, T, y, integrality={"slope": True})[0][0] == 2
    with pytest.raises(ValueError, match="has the name 'slop'"):
        sbgd.curve_fit(line, T, y, integrality={"slop": True})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ydata": np.r_[np.inf, T[1:]]}, "ydata must not contain infs"),
        ({"xdata": np.r_[np.inf, T[1:]]}, "xdata must not contain infs"),
        ({"sigma": np.r_[np.nan, T[1:]]}, "sigma"),
        ({"sigma": np.diag(np.r_[np.nan, T[1:]])}, "sigma"),
    ],
)
def test_what_omit_cannot_mend_is_refused_at_once(changes, words):
    with pytest.raises(ValueError, match=words):
        sbgd.curve_fit(line, **{"xdata": T, "ydata": T, **changes}, nan_policy="omit")


def test_an_infinite_time_at_which_the_model_has_a_limit_is_fitted():
    t = np.r_[T, np.inf]
    y = decay(t, 3, 1.2, 0.5) + noise(0.01, 31)
    fit = sbgd.curve_fit(decay, t, y, nan_policy="omit")
    np.testing.assert_allclose(fit[0], [3, 1.2, 0.5], rtol=0.03)


def test_too_many_trials_are_refused_at_once():
    with pytest.raises(ValueError, match="n_trials must be at most"):
        sbgd.monte_carlo(jnp.sum, np.zeros(2), 1.0, key=0, n_trials=10**10, n_agents=2)


def test_descents_under_constraints_have_the_turns_that_many_unknowns_need():
    levels = np.linspace(-2, 3, 120)
    rows, moments = np.vander(levels, 3).T, [1.1, 0.3, 1]
    result = sbgd.global_minimize(
        lambda w: jnp.sum(w * jnp.log(w)),
        np.full(120, 1 / 120),
        bounds=(0, 1),
        constraints=optimize.LinearConstraint(rows, moments, moments),
    )
    assert result.success and result.n_hits > 2 and result.nfev < 6000
    # The weights of the greatest entropy are the exponential of a parabola.
    assert np.polyfit(levels, np.log(result.x), 2, full=True)[1][0] < 1e-4
