"""Invariants of the global search on seeded random problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbgd_jax as sbgd


def rippled(x, rotation, centre, ripple):
    y = rotation @ (x - centre)
    return jnp.sum(y**2 + ripple * (1 - jnp.cos(3 * y)))


def solve(key, x0, bounds, args, budget):
    return sbgd.global_minimize(rippled, x0, key=key, bounds=bounds, args=args, max_evals=budget)


@pytest.mark.parametrize(
    "traced", [False, pytest.param(True, marks=[pytest.mark.slow, pytest.mark.each_version])]
)
def test_results_are_consistent_and_success_means_a_minimum(traced):
    run, successes = jax.jit(solve) if traced else solve, 0
    for seed in range(15):
        rng = np.random.default_rng(seed)
        lower = rng.choice([-3.0, 1e-4], 4)
        upper = np.where(rng.random(4) < 0.15, lower, 4.0)
        args = rng.normal(size=(4, 4)), rng.uniform(-4, 5, 4), rng.uniform(0, 5)
        x0, budget = rng.uniform(lower, upper), int(rng.integers(1024, 2048)) * (1 + 3 * traced)
        result = jax.device_get(run(jax.random.key(seed), x0, (lower, upper), args, budget))
        n, successes = result.n_minima, successes + result.success

        assert result.nfev <= budget and result.fun <= rippled(x0, *args)
        assert np.all(np.diff(result.minima_fun[:n]) >= 0) and np.all(np.isnan(result.minima[n:]))
        np.testing.assert_array_equal(result.minima[0], result.x)
        for row in range(n):
            x, (value, gradient) = (
                result.minima[row],
                jax.value_and_grad(rippled)(result.minima[row], *args),
            )
            assert np.all((lower <= x) & (x <= upper)) and np.isclose(value, result.minima_fun[row])
            if row or result.success:
                np.testing.assert_allclose(
                    np.clip(x - np.asarray(gradient), lower, upper), x, atol=1e-3
                )
    assert successes >= 14
