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
@pytest.mark.slow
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


def slopes(fun, x0, at, dtype="float64", **options):
    """Of x and of the value."""

    def solve(t):
        result = sbgd.minimize(fun, np.array(x0, dtype), key=KEY, n_agents=2, args=(t,), **options)
        return jnp.append(result.x, result.fun)

    return jax.jit(jax.jacrev(solve))(np.array(at, dtype))


NAN = np.nan
HARD = {
    "far from converged": (
        lambda x, t: jnp.exp(x[0]) - t * x[0] + x[1] ** 2,
        [1 / 2, 0, -np.log(2)],
    ),
    "mixed units": (lambda x, t: (1e9 * x[0] - t) ** 2 + (x[1] / 1e9 - t) ** 2, [1e-9, 1e9, 0]),
    "at zero": (lambda x, t: bowl(x, t - 2), [1, 1, 0]),
    "unused": (lambda x, t: (x[0] - t) ** 2 + t, [1, NAN, 1]),
    "valley": (lambda x, t: (x[0] * x[1] - t) ** 2 + 3 * t, [NAN, NAN, 3]),
    "quartic": (lambda x, t: (x[0] - 1) ** 4 - (t - 2) * x[0] + x[1] ** 2, [NAN, 0, -1]),
    "kink": (lambda x, t: abs(x[0] - t) + bowl(x, 0.0) / 10, [NAN] * 3),
    "weak kink": (lambda x, t: 1e-5 * abs(x[0] - 2) + bowl(x, t), [NAN] * 3),
    "cone": (lambda x, t: jnp.linalg.norm(x - t) + x[0] / 2, [NAN] * 3),
    "no minimum": (lambda x, t: jnp.exp(-t * x[0]) + x[1] ** 2, [NAN] * 3),
}


@jax.jit
def hard_slopes(which):
    def fun(x, t):
        return jax.lax.switch(which, [fun for fun, _ in HARD.values()], x, t)

    return slopes(fun, [0.5, 0.7], 2.0, max_steps=1)


@pytest.mark.parametrize("name", HARD)
def test_a_derivative_is_right_or_nan(name):
    found, right = hard_slopes(list(HARD).index(name)), np.array(HARD[name][1])
    if name == "quartic":  # Rounding decides whether the level coordinate spoils the other.
        found = found.at[1].set(np.nan_to_num(found[1]))
    np.testing.assert_allclose(found, right, rtol=1e-4, atol=1e-12)


@pytest.mark.slow
def test_an_end_with_a_coordinate_and_a_value_of_exactly_zero_has_its_derivative():
    rng = np.random.default_rng(0)
    weights, centres = 10 ** rng.uniform(-3, 6, (100, 3)), rng.normal(size=(100, 3))
    centres[:, 0] = 0

    def end(centre, weight):
        return sbgd.minimize(lambda x: jnp.sum(weight * (x - centre) ** 2), centre, n_agents=1).x

    found = jax.jit(jax.vmap(jax.jacfwd(end)))(centres, weights)
    np.testing.assert_allclose(found, np.broadcast_to(np.eye(3), found.shape), atol=1e-9)


@pytest.mark.slow
def test_a_constraint_that_allows_only_forward_mode():
    def corner(radius):
        def room(x):
            first = 0, radius**2
            return jax.lax.while_loop(
                lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] - x[c[0]] ** 2), first
            )[1]

        disc = {"type": "ineq", "fun": room}
        return sbgd.global_minimize(jnp.sum, jnp.ones(2), constraints=disc, local=True).x

    np.testing.assert_allclose(jax.jacfwd(corner)(3.0), -(0.5**0.5), rtol=1e-6)


def test_a_constraint_whose_rule_cannot_be_reversed_is_traced():
    @jax.custom_jvp
    def room(x):
        return 1 - x @ x

    @room.defjvp
    def forward_only(points, changes):
        change = -2 * points[0] @ changes[0]
        return room(*points), jax.lax.custom_linear_solve(lambda v: v, change, lambda _, b: b)

    def corner(x0):
        disc = {"type": "ineq", "fun": room}
        return sbgd.global_minimize(jnp.sum, x0, constraints=disc, local=True).x

    assert jax.eval_shape(corner, jnp.ones(2)).shape == (2,)


@pytest.mark.slow
def test_mixed_units_in_float32():
    found = slopes(lambda x, t: (x[0] - t) ** 2 + (x[1] / 1e6 - t) ** 2, [0, 0], 1, "float32")
    np.testing.assert_allclose(found[:2], [1, 1e6], rtol=1e-4)


@pytest.mark.slow
def test_many_dimensions():
    sizes = np.logspace(-2, 2, 300)

    def fun(x, t, tied):
        y = x / sizes
        return bowl(y[1:], t) + bowl(jnp.diff(y[1:]), 0.0) + tied * (y[0] - t) ** 2

    np.testing.assert_allclose(slopes(lambda x, t: fun(x, t, 1.0), sizes, 2)[:-1], sizes, rtol=1e-6)
    assert np.isnan(slopes(lambda x, t: fun(x, t, 0.0), sizes, 2)[0])


@pytest.mark.slow
def test_second_derivatives():
    def solve(t):
        result = sbgd.run(lambda x: jnp.exp(x) - t * x, [0.0])
        return jnp.stack([result.x, result.fun])

    np.testing.assert_allclose(jax.jit(jax.hessian(solve))(2.0), [-1 / 4, -1 / 2], rtol=1e-6)


@pytest.mark.slow
def test_a_failed_trial_spoils_no_other_in_reverse_mode():
    def outputs(t, spoiler):
        def fit(weight):
            result = sbgd.run(
                lambda x: (weight * bowl(x, t) + t, weight * t * x), [0.0], has_aux=True
            )
            return jnp.stack([result.x, result.fun, result.aux])

        return jax.vmap(fit)(jnp.array([1.0, spoiler]))

    jacobian = jax.jit(jax.jacrev(outputs))
    for spoiler in (np.nan, -1.0):
        np.testing.assert_allclose(jacobian(2.0, spoiler), [[1, 1, 4], [NAN] * 3])
