"""Differentiation through a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbgd_jax as sbgd
from tests.common import KEY, bowl, starts

TIGHT = sbgd.SBGD(tol_residual=1e-12)
THETA = jnp.array([0.7, -0.4, 2.0])


def coupled(x, theta):
    return jnp.sum(jnp.cosh(x - theta[:2])) + 0.3 * x[0] * x[1] + theta[2] * x[0] ** 2


def finite_differences(function, at, step=1e-3):
    columns = [
        (function(at + step * e) - function(at - step * e)) / (2 * step) for e in np.eye(len(at))
    ]
    return np.stack(columns, axis=-1)


@pytest.mark.parametrize("entry_point", ["run", "global_minimize"])
def test_derivatives_match_finite_differences_with_and_without_an_active_bound(entry_point):
    def solution(inputs):
        options = {"args": (inputs[:3],), "bounds": (jnp.array([-9, inputs[3]]), 9)}
        if entry_point == "run":
            result = sbgd.run(coupled, starts(3, 2), method=TIGHT, **options)
        else:
            result = sbgd.global_minimize(coupled, jnp.zeros(2), key=KEY, max_evals=5000, **options)
        return jnp.append(result.x, result.fun)

    @jax.jit
    def with_jacobians(inputs):
        value, pull_back = jax.vjp(solution, inputs)
        return value, jax.vmap(pull_back)(jnp.eye(3))[0]

    for lower, active in [(-9.0, False), (0.25, True)]:
        inputs = jnp.append(THETA, lower)
        value, jacobian = with_jacobians(inputs)
        assert (value[1] == lower) == active
        expected = finite_differences(lambda at: with_jacobians(at)[0], inputs)
        np.testing.assert_allclose(jacobian, expected, atol=1e-4)


@pytest.mark.slow
def test_forward_mode_through_a_closure_and_a_batch():
    @jax.jit
    def with_tangent(theta, tangent):
        def solve(theta):
            result = sbgd.run_trials(lambda x: coupled(x, theta), starts(3, 2, 2), method=TIGHT)
            return jnp.column_stack([result.x, result.fun])

        return jax.jvp(solve, (theta,), (tangent,))

    tangent = jnp.array([1.0, -2.0, 0.5])
    expected = finite_differences(lambda at: with_tangent(at, tangent)[0], THETA) @ tangent
    np.testing.assert_allclose(with_tangent(THETA, tangent)[1], expected, atol=1e-4)


def test_what_has_no_derivative_gives_nan_and_never_zero():
    def outputs(centre):
        result = sbgd.run(bowl, starts(3, 2), args=(centre,))
        return result.x, result.swarm.positions

    tangents = jax.jit(lambda centre: jax.jvp(outputs, (centre,), (1.0,))[1])
    x, positions = tangents(0.5)
    np.testing.assert_allclose(x, 1)
    assert np.all(np.isnan(positions))
    assert np.all(np.isnan(tangents(np.nan)[0]))
