"""`maximum_likelihood`, with its intervals."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import sbgd_jax as sbgd
from benchmarks.likelihoods import MODELS, Model, by_minuit, by_us

X = np.random.default_rng(0).normal(3, 2, 200)
WIDTH_ERROR = X.std() / 20
in_both = pytest.mark.parametrize("xp", [jnp, np], ids=["JAX", "NumPy"])


def normal(xp, mean, width, x=X):
    return xp.sum((x - mean) ** 2 / (2 * width**2) + xp.log(width))


def written_in(xp, nll):
    return nll if xp is jnp else sbgd.from_numpy(nll)


def fitted(xp, nll, guess, **options):
    result = sbgd.maximum_likelihood(written_in(xp, nll), guess, **{"local": True, **options})
    assert result.success
    return result


@in_both
@pytest.mark.parametrize("name", MODELS)
def test_errors_and_intervals_are_those_of_hesse_and_minos(name, xp):
    model = MODELS[name]
    data = model.draw(np.random.default_rng(5), model.truth)
    x, errors, ends = by_minuit(model, data)
    result, ours = by_us(model, written_in(xp, partial(model.nll, xp)), data, local=True)
    np.testing.assert_allclose((result.x - x) / errors, 0, atol=0.01)
    np.testing.assert_allclose(result.stderr, errors, rtol=0.01)
    np.testing.assert_allclose(np.asarray(ours) - x, ends - x, rtol=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_a_spectrum_has_all_its_sides_for_few_calls(seed):
    edges, calls = np.linspace(400, 1000, 121), []

    def expected(p):
        peaks = sum(
            area * np.diff(ndtr((edges - at) / width)) for area, at, width in (p[:3], p[3:6])
        )
        return peaks - p[6] * np.diff(np.exp((400 - edges) / p[7]))

    def nll(_, p, counts):
        calls.append(p)
        return np.sum(expected(p) - counts * np.log(expected(p)))

    truth = np.array([300, 511, 8, 80, 662, 9, 1500, 110])
    model = Model(nll, None, truth / 1.1, (truth / 10, truth * 10))
    counts = np.random.default_rng(seed).poisson(expected(truth)).astype(float)
    x, _, ends = by_minuit(model, counts)
    theirs = len(calls)
    _, ours = by_us(model, sbgd.from_numpy(partial(nll, np)), counts, local=True)
    np.testing.assert_allclose(np.asarray(ours) - x, ends - x, rtol=0.01)
    assert len(calls) - theirs < 4 * theirs


def test_the_search_leaves_a_poor_guess_and_keeps_the_order_of_its_terms():
    model = MODELS["mixture"]
    data = model.draw(np.random.default_rng(5), model.truth)
    nll, best = partial(model.nll, jnp), by_minuit(model, data)[0]
    guess = np.array([0.5, -4.9, 0.1, 4.9, 0.1])
    result = sbgd.maximum_likelihood(nll, guess, args=(data,), bounds=model.bounds)
    np.testing.assert_allclose(result.x, best, rtol=1e-3)


@in_both
def test_a_normal_sample_has_the_errors_and_the_criteria_of_the_closed_form(xp):
    def nll(p):
        return normal(xp, p["mean"], p["width"]), {"variance": p["width"] ** 2}

    options = {"bounds": {"width": (0.01, None)}, "has_aux": True}
    result = fitted(xp, nll, {"mean": 1.0, "width": 1.0}, n_points=200, **options)
    np.testing.assert_allclose(result.covariance, np.diag([2, 1]) * WIDTH_ERROR**2, atol=1e-8)
    assert result.aux["variance"] == pytest.approx(X.var())
    assert result.aic == pytest.approx(2 * result.fun + 4)
    assert result.bic == pytest.approx(2 * result.fun + 2 * np.log(200))
    low, high = sbgd.intervals(written_in(xp, nll), result, 0.9)
    half = X.std() * np.sqrt(np.exp(1.6448536**2 / 200) - 1)
    np.testing.assert_allclose(
        [low["mean"], high["mean"]], [X.mean() - half, X.mean() + half], 1e-5
    )
    assert np.isnan(fitted(xp, nll, result.x, **options).bic)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    assert "Minus the log-likelihood" in str(result) and "0.0961" in str(result)


@in_both
@pytest.mark.parametrize(
    ("mean", "lost"),
    [(lambda p: p[0] * p[1], [0, 1]), (lambda p: p[0] + p[1], [0, 1]), (lambda p: p[0], [1])],
    ids=["product", "sum", "unused"],
)
def test_a_hessian_that_is_not_definite_names_its_parameters(xp, mean, lost):
    result = fitted(xp, lambda p: normal(xp, mean(p), p[2]), [1, 2, 1], bounds=(0.01, None))
    assert np.flatnonzero(~result.determined).tolist() == lost
    assert np.isinf(np.asarray(result.stderr)[lost]).all()
    assert result.stderr[2] == pytest.approx(WIDTH_ERROR, rel=1e-4)
    assert str(result).count("not determined by the data") == len(lost)


@in_both
def test_a_kink_gives_no_error_and_still_an_interval(xp):
    def nll(p):
        return xp.sum(abs(X[1:] - p[0]) / p[1] + xp.log(p[1]))

    result = fitted(xp, nll, [1, 2], bounds=(0.01, None))
    low, high = sbgd.intervals(written_in(xp, nll), result)
    assert np.isinf(result.stderr[0]) and 2.5 < low[0] < np.median(X[1:]) < high[0] < 3.5


@in_both
def test_a_count_of_0_is_at_its_bound_and_has_an_upper_limit(xp):
    def nll(rates):
        assert xp is jnp or (rates >= 0).all()
        return rates[0] + rates[1] - 5 * xp.log(rates[1])

    result = fitted(xp, nll, [1, 2], bounds=(0, None))
    assert result.at_bound.tolist() == [True, False] and "at a bound" in str(result)
    np.testing.assert_allclose(result.stderr, [np.nan, 5**0.5], rtol=1e-5)
    low, high = sbgd.intervals(written_in(xp, nll), result)
    assert low[0] == 0 and high[0] == pytest.approx(3.841459 / 2, rel=1e-4)
    np.testing.assert_allclose(sbgd.propagate(lambda p: 2 * p, result)[1], [np.nan, 20**0.5], 1e-5)


@in_both
def test_a_bound_beyond_which_there_is_no_minimum_counts_as_fixed(xp):
    result = fitted(xp, lambda p: normal(xp, *p), [-9, 2], bounds=([-20, 0.01], [-8, 100]))
    np.testing.assert_allclose(result.stderr, [np.nan, result.x[1] / 20], rtol=1e-4)


@in_both
def test_constraints_take_directions_away_and_add_their_curvature(xp):
    counts, whole = np.array([20.0, 30, 50]), {"type": "eq", "fun": lambda p: p.sum() - 1}
    shares = fitted(
        xp, lambda p: -counts @ xp.log(p), [0.3, 0.3, 0.4], bounds=(1e-6, 1), constraints=whole
    )
    np.testing.assert_allclose(shares.stderr, np.sqrt(counts * (100 - counts)) / 1000, rtol=1e-4)
    assert shares.aic == pytest.approx(2 * shares.fun + 4)
    circle = {"type": "eq", "fun": lambda p: p @ p - 1}
    direction = fitted(xp, lambda p: -30 * p[0] - 40 * p[1], [1, 0], constraints=circle)
    np.testing.assert_allclose(direction.stderr, np.array([0.8, 0.6]) / 50**0.5, rtol=1e-4)


@in_both
def test_scales_far_from_1_and_a_large_constant_keep_their_errors(xp):
    lives = np.random.default_rng(1).exponential(2.2e-9, 1000)
    tiny = fitted(xp, lambda p: xp.sum(lives / p + xp.log(p)), 1e-9, bounds=(1e-12, None))
    assert tiny.stderr == pytest.approx(lives.mean() / 1000**0.5, rel=1e-4, abs=0)
    near_0 = fitted(xp, lambda p: 1e7 + normal(xp, *p, X - X.mean()), [1, 1], bounds=([-9, 0.1], 9))
    np.testing.assert_allclose(near_0.stderr, np.sqrt([2, 1]) * WIDTH_ERROR, rtol=1e-3)

    years = 2000 + np.arange(20.0)
    counts = np.random.default_rng(2).poisson(np.exp(3 + 0.05 * (years - 2000))).astype(float)

    def nll(p, t):
        return xp.sum(xp.exp(p[0] + p[1] * t) - counts * (p[0] + p[1] * t))

    far, centred = (fitted(xp, nll, [3, 0], args=(t,)) for t in (years, years - 2010))
    assert far.stderr[1] == pytest.approx(float(centred.stderr[1]), rel=1e-3)


@in_both
def test_float32_has_the_errors_too_and_warns_when_rounding_hides_the_profile(xp, jax_defaults):
    x = X.copy()  # JAX keeps the dtype that it gave X in another test's trace.

    def nll(p):
        return 1e7 + normal(xp, *p, x)

    plain = fitted(xp, lambda p: normal(xp, *p, x), [1, 1], bounds=(0.1, 9))
    assert plain.stderr.dtype == np.float32
    np.testing.assert_allclose(plain.stderr, np.sqrt([2, 1]) * WIDTH_ERROR, rtol=2e-3)
    result = fitted(xp, nll, plain.x, bounds=(0.1, 9))
    with pytest.warns(RuntimeWarning, match="hides its profile"):
        _, high = sbgd.intervals(written_in(xp, nll), result)
    np.testing.assert_allclose(high - result.x, 1.96 * plain.stderr, rtol=0.03)


def test_a_function_without_a_second_derivative_in_jax_gets_differences():
    @jax.custom_jvp
    def cosh(x):
        return jax.pure_callback(np.cosh, x, x, vmap_method="expand_dims")

    cosh.defjvp(
        lambda xs, ts: (
            cosh(*xs),
            ts[0] * jax.pure_callback(np.sinh, xs[0], xs[0], vmap_method="expand_dims"),
        )
    )
    result = fitted(jnp, lambda p: 4 * cosh(p - 2), 1.0)
    assert result.stderr == pytest.approx(0.5, rel=1e-5)


def test_a_failed_fit_and_an_integer_have_no_errors():
    failed = sbgd.maximum_likelihood(lambda p: jnp.nan * p, 1.0, local=True)
    assert not failed.success and np.isnan(failed.stderr) and "NaN" in str(failed)
    assert np.isnan(sbgd.intervals(lambda p: jnp.nan * p, failed)).all()
    assert np.isnan(sbgd.propagate(lambda p: 2 * p, failed)[1])
    whole = fitted(np, lambda p: normal(np, *p), [1, 2], bounds=(0.1, 9), integrality=[True, False])
    assert whole.x[0] == 3 and "an integer" in str(whole)
    np.testing.assert_allclose(whole.stderr, [np.nan, whole.x[1] / 20], rtol=1e-4)


def test_an_error_in_nll_carries_the_best_point():
    calls = []

    def nll(p):
        if len(calls) > 30:
            raise OSError("The disk has gone.")
        return calls.append(p) or normal(np, *p)

    with pytest.raises(OSError, match="disk") as caught:
        fitted(np, nll, [1, 1], bounds=(0.1, 9))
    result = caught.value.result
    assert isinstance(result, sbgd.LikelihoodResult) and result.fun < normal(np, 1, 1)
    assert np.isnan(result.stderr).all() and "Stopped" in str(result)


def test_bad_input_is_named():
    wrong_sign = sbgd.maximum_likelihood(lambda p: -normal(jnp, p, 2.0), 1.0, local=True)
    assert not wrong_sign.success and "minus the log-likelihood" in wrong_sign.message
    with pytest.raises(ValueError, match="nll must return a scalar"):
        sbgd.maximum_likelihood(lambda p: (X - p) ** 2, 1.0)
    with pytest.raises(ValueError, match="n_points must be at least 1"):
        sbgd.maximum_likelihood(jnp.cosh, 1.0, n_points=0)
    with pytest.raises(ValueError, match="covariance of 20,000 parameters"):
        sbgd.maximum_likelihood(lambda p: p @ p, np.ones(20_000))


@in_both
@pytest.mark.slow
@pytest.mark.each_version
def test_a_batch_under_jit_has_the_eager_errors_and_intervals(xp):
    model = MODELS["unbinned"]
    data = np.array([model.draw(np.random.default_rng(seed), model.truth) for seed in range(2)])
    fit = partial(by_us, model, written_in(xp, partial(model.nll, xp)), local=True)
    (batch, ends), (one, own) = jax.jit(jax.vmap(fit))(data), fit(data[1])
    np.testing.assert_allclose(batch.covariance[1], one.covariance, rtol=1e-4)
    np.testing.assert_allclose(ends[1], own, rtol=1e-4)
    assert batch.aic[1] == pytest.approx(one.aic)
