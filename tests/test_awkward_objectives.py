"""Objectives that misbehave."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sbgd_jax as sbgd
from sbgd_jax import Status
from tests.common import KEY, bowl, starts, tilted_wells

METHODS = [sbgd.SBGD(), sbgd.BacktrackingGD(), sbgd.Multistart(optax.sgd(0.2))]
each_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)


@jax.custom_jvp
def wrong_sign(x):
    return bowl(x)


wrong_sign.defjvp(lambda x, dx: (bowl(*x), -2 * (x[0] - 1) @ dx[0]))


def holed(x, bad):
    return jnp.where(x[0] > 10, bad, bowl(x))


def scaled(x, scale):
    return scale * bowl(x)


@each_method
def test_non_finite_values_fail_one_trial_or_rank_worst(method):
    positions = starts(3, 5, 2)
    clean = sbgd.run_trials(holed, positions, args=(0.0,), method=method)
    positions[0] += 20
    positions[1, :3] += 20
    for bad in (np.nan, np.inf):
        result = sbgd.run_trials(holed, positions, args=(bad,), method=method)
        assert result.success.tolist() == [False, True, True]
        assert result.status[0] == Status.NOT_FINITE and result.nit[0] == 0
        assert "NaN or infinite" in result.message[0]
        np.testing.assert_allclose(result.x[1], 1, atol=1e-3)
        np.testing.assert_array_equal(result.x[2], clean.x[2])
        np.testing.assert_allclose(result.swarm.masses.sum(axis=1), 1)


def test_non_finite_agents_stay_out_of_the_extremes():
    positions = np.array([[1.0, 1], [1, 2], [1, 3], [20, 0]])
    swarm = sbgd.run(
        holed, positions, args=(np.nan,), method=sbgd.SBGD(tol_merge=0), max_steps=1
    ).swarm
    np.testing.assert_allclose(swarm.masses, [13 / 16, 3 / 16, 0, 0])


def test_a_nan_trial_step_is_rejected():
    result = sbgd.run(lambda x: x - jnp.log(x), [5.0], method=sbgd.SBGD(initial_step=100))
    assert result.success and abs(result.x - 1) < 1e-3


@each_method
@pytest.mark.slow
def test_unbounded_below_is_no_success(method):
    result = sbgd.run(lambda x: -jnp.exp(x), [0.0, 1.0], method=method)
    assert not result.success and np.isfinite(result.x)


@each_method
@pytest.mark.slow
def test_an_agent_with_a_nan_gradient_stays_and_wins(method):
    result = sbgd.run(jnp.linalg.norm, [[0.0, 0.0], [1.0, 2.0]], method=method)
    assert result.success and result.fun == 0 and np.all(result.x == 0)


@pytest.mark.slow
def test_a_gradient_of_the_wrong_sign_is_named():
    for method in METHODS[:2]:
        result = sbgd.run(wrong_sign, starts(4, 2), method=method)
        assert result.status == Status.BAD_GRADIENT and not result.success
        assert "line search" in result.message


@pytest.mark.slow
def test_degenerate_swarms_give_finite_answers():
    constant = sbgd.run(scaled, starts(4, 2), args=(0.0,))
    assert constant.success and constant.fun == 0 and np.all(np.isfinite(constant.swarm.masses))
    for positions in (np.zeros((4, 2)), np.zeros((1, 2))):
        result = sbgd.run(scaled, positions, args=(1.0,))
        assert result.success and result.fun < 1e-6 and result.swarm.masses.sum() == 1


def test_float32_ends_at_the_precision_available():
    result = sbgd.minimize(lambda x: 1e4 + jnp.sum(x**2), jnp.ones(3, "float32"), key=KEY)
    assert result.status == Status.PRECISION and "precision" in result.message
    assert result.nit < 50 and np.max(np.abs(result.x)) < 0.1


@each_method
def test_a_wrong_scale_is_never_a_false_success(method):
    for scale in (1e-12, 1e-6, 1e12):
        result = sbgd.run(scaled, starts(4, 2), args=(scale,), method=method)
        solved = np.allclose(result.x, 1, atol=1e-2)
        assert solved or (not result.success and "initial_step" in result.message), result


def test_a_value_of_shape_one_is_accepted_and_larger_ones_are_named():
    assert sbgd.run(lambda x: (x - 1) ** 2, starts(3, 1)).fun.shape == ()
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        sbgd.run(lambda x: x**2, starts(3, 2))
    with pytest.raises(TypeError, match="has_aux=True"):
        sbgd.run(lambda x: (bowl(x), x), starts(3, 2))


@pytest.mark.parametrize(
    ("fun", "advice"),
    [(np.sin, "jax.numpy"), (math.sin, "jax.numpy"), (lambda x: x if x > 0 else -x, "jnp.where")],
)
@pytest.mark.parametrize("entry_point", [sbgd.minimize, sbgd.global_minimize])
def test_an_objective_that_cannot_be_traced_gets_advice(entry_point, fun, advice):
    with pytest.raises(TypeError, match=advice):
        entry_point(fun, 1.0, key=KEY)


@pytest.mark.slow
def test_minimize_leaves_a_local_minimum_for_a_deeper_basin():
    def two_wells(x):
        return jnp.minimum(10 * (x - 1) ** 2, 0.1 * (x + 9) ** 2 - 1)

    result = sbgd.minimize(two_wells, 1.0, key=KEY, spread=6, history=True)
    assert result.history.fun[0] == 0 and abs(result.x + 9) < 1e-2


@pytest.mark.slow
def test_an_objective_with_only_one_mode_of_derivative():
    @jax.custom_vjp
    def reverse_only(x):
        return bowl(x)

    reverse_only.defvjp(lambda x: (bowl(x), x), lambda x, weight: (2 * weight * (x - 1),))

    def forward_only(x):
        return jax.lax.while_loop(
            lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + bowl(x)), (0, 0.0)
        )[1]

    for fun in (reverse_only, forward_only):
        np.testing.assert_allclose(sbgd.run(fun, starts(3, 2)).x, 1, atol=1e-3)


def test_global_minimize_reports_the_same_faults():
    faults = [
        lambda x: jnp.nan * x[0],
        lambda x: -jnp.exp(x[0]),
        lambda x: 0 * x[0],
        lambda x: jnp.sum(x - jnp.log(x)),
        lambda x: 1e-12 * tilted_wells(x),
        lambda x: 1e12 * tilted_wells(x),
    ]

    def fun(x, which):
        return jax.lax.switch(which, faults, x)

    nan, unbounded, constant, logarithm, tiny, huge = (
        sbgd.global_minimize(fun, jnp.ones(2) / 2, key=KEY, args=(which,), max_evals=20_000)
        for which in range(len(faults))
    )
    assert nan.status == Status.NOT_FINITE and nan.n_minima == 0
    assert unbounded.status == Status.UNBOUNDED
    assert constant.success and constant.fun == 0
    assert logarithm.success and np.allclose(logarithm.x, 1, atol=1e-6)
    assert tiny.success and huge.success and np.allclose([tiny.x, huge.x], -1.029896, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("dim", "max_evals"), [(10, 500), (2, 5000)])
def test_global_minimize_names_a_wrong_gradient(seed, dim, max_evals):
    options = {"key": jax.random.key(seed), "max_evals": max_evals}
    result = sbgd.global_minimize(wrong_sign, jnp.ones(dim) / 2, **options)
    assert result.status == Status.BAD_GRADIENT and not result.success
