"""Robust losses, against SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import sbgd_jax as sbgd
from sbgd_jax._local.loss import LOSSES, Loss

T = np.linspace(0, 4, 40)
Y = (
    2 * np.exp(-0.7 * T)
    + np.random.default_rng(0).normal(0, 0.05, 40)
    + 3 * (np.arange(40) % 9 == 4)
)
TIGHT = {"method": "trf", "ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "3-point"}


def residuals(xp):
    return lambda p: p[0] * xp.exp(-p[1] * T) - Y


def scipys(loss):
    def model(t, a, b):
        return a * np.exp(-b * t)

    return optimize.curve_fit(model, T, Y, [2, 0.7], loss=loss, f_scale=0.1, **TIGHT)


def own_loss(z):
    return np.array([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])


@pytest.mark.parametrize("loss", LOSSES)
def test_the_slopes_are_those_of_the_changed_residuals(loss):
    r, loss = jnp.array([0, 1e-12, 1e-4, -0.3, 0.99, 1.01, -40]), Loss(np.ones(()), LOSSES[loss])
    slopes = loss.linearized(r, jnp.ones((len(r), 1)))[1][:, 0]
    np.testing.assert_allclose(slopes, jnp.diag(jax.jacfwd(loss.residuals)(r)), 1e-7)


@pytest.mark.parametrize(
    ("loss", "xp"), [*((loss, np) for loss in (*LOSSES, own_loss)), ("cauchy", jnp)]
)
def test_the_fit_and_its_errors_are_scipys(loss, xp):
    fun = sbgd.from_numpy(residuals(np)) if xp is np else residuals(jnp)
    fit = sbgd.least_squares(fun, [1, 1], loss=loss, f_scale=0.1, max_evals=800)
    x, covariance = scipys(loss)
    assert fit.success and "Robust loss" in str(fit)
    np.testing.assert_allclose(fit.x, x, 1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, 1e-4)
    np.testing.assert_allclose(fit.residuals, residuals(np)(np.asarray(fit.x)), atol=1e-12)


@pytest.mark.slow
def test_a_traced_scale_gives_the_same():
    def solve(scale):
        return sbgd.least_squares(residuals(jnp), jnp.ones(2), loss="huber", f_scale=scale)

    fit, (x, covariance) = jax.jit(solve)(0.1), scipys("huber")
    np.testing.assert_allclose(fit.x, x, 1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, 1e-4)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"loss": "l1"}, ValueError, "loss must be one of"),
        ({"loss": "huber", "f_scale": 0}, ValueError, "f_scale must be positive"),
        ({"loss": "huber", "f_scale": [1, 2]}, ValueError, "f_scale must be one number"),
    ],
)
def test_a_mistake_is_named(options, error, words):
    with pytest.raises(error, match=words):
        sbgd.least_squares(residuals(jnp), [1, 1], **options)
