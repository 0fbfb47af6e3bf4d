"""The swarm inside optax's and SciPy's interfaces."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import sbgd_jax as sbgd
from tests.common import KEY, bowl, slow_if, tilted_wells


def test_the_swarm_drops_into_an_lbfgs_loop():
    def fun(params):
        return tilted_wells(params["w"])

    optimizer = sbgd.as_optax(key=KEY, spread=3)
    value_and_grad = optax.value_and_grad_from_state(fun)

    def advance(carry):
        params, state = carry
        value, grad = value_and_grad(params, state=state)
        move, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(params, move), state

    def goes_on(carry):
        count, grad = optax.tree.get(carry[1], "count"), optax.tree.get(carry[1], "grad")
        return (count == 0) | ((count < 100) & (optax.tree.norm(grad) > 1e-5))

    params = {"w": jnp.ones(2)}
    params, state = jax.lax.while_loop(goes_on, advance, (params, optimizer.init(params)))
    assert state.count < 100 and np.isclose(state.value, fun(params))
    np.testing.assert_allclose(params["w"], -1.029896, atol=1e-4)


def test_optax_update_passes_keywords_and_asks_for_what_it_lacks():
    optimizer, x = sbgd.as_optax(key=KEY, n_agents=4, bounds=(-9, 2.5)), jnp.zeros(2)
    state = optimizer.init(x)
    with pytest.raises(TypeError, match="value_fn"):
        optimizer.update(x, state, x)
    for _ in range(10):
        move, state = optimizer.update(x, state, x, value_fn=bowl, centre=3.0, unrelated=1)
        x = optax.apply_updates(x, move)
    np.testing.assert_allclose(x, 2.5)


def numpy_bowl(x, centre):
    assert isinstance(x, np.ndarray) and x.dtype == np.float64
    return float(np.sum((x - centre) ** 2))


def numpy_slope(x, centre):
    return 2 * (x - centre)


def solve(fun=bowl, options=None, **keywords):
    options = {"n_agents": 4, **(options or {})}
    return optimize.minimize(
        fun, [0, 0], args=(3.0,), method=sbgd.scipy_method, options=options, **keywords
    )


def test_scipy_result_and_tolerance(jax_defaults):
    loose, tight = solve(tol=0.1), solve(tol=1e-12)
    assert isinstance(tight, optimize.OptimizeResult) and tight.success is True
    assert tight.x.dtype == np.float64 and np.max(np.abs(tight.x - 3)) < 1e-10
    assert loose.nit < tight.nit and solve(options={"maxiter": 2}).nit == 2


def test_scipy_bounds_in_both_forms():
    for bounds in ([(None, 1), (4, None)], optimize.Bounds([-np.inf, 4], [1, np.inf])):
        np.testing.assert_array_equal(solve(bounds=bounds).x, [1, 4])
    np.testing.assert_array_equal(solve(bounds=optimize.Bounds(-1, 2)).x, [2, 2])


@pytest.mark.parametrize("how", ["jac", "both", slow_if(True, "differences")])
def test_scipy_numpy_objectives(how, jax_defaults):
    def both(x, centre):
        return numpy_bowl(x, centre), numpy_slope(x, centre)

    ways = {
        "jac": (numpy_bowl, numpy_slope),
        "both": (both, True),
        "differences": (sbgd.from_numpy(numpy_bowl), None),
    }
    result = solve(ways[how][0], jac=ways[how][1], tol=1e-12)
    assert result.success and np.max(np.abs(result.x - 3)) < 1e-10


def test_scipy_passes_on_the_objectives_own_error():
    def broken(x, centre):
        raise ZeroDivisionError("mine")

    with pytest.raises(ZeroDivisionError, match="mine"):
        solve(broken, jac=numpy_slope)


@pytest.mark.slow
def test_scipy_callbacks_in_both_forms():
    points, values = [], []

    def stop_at_three(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 3:
            raise StopIteration

    watched, plain = solve(callback=lambda xk: points.append(xk)), solve()
    assert len(points) == watched.nit == plain.nit
    np.testing.assert_allclose([points[-1], watched.x], [plain.x, plain.x])
    stopped = solve(callback=stop_at_three)
    assert (stopped.success, stopped.status, stopped.nit, stopped.fun) == (False, 99, 3, values[-1])


def on_a_circle(x, radius):
    return math.hypot(*x) - radius


@pytest.mark.parametrize("fun", [bowl, numpy_bowl])
def test_scipy_constraints_in_numpy_or_jax(fun, jax_defaults):
    rules = [
        {"type": "eq", "fun": on_a_circle, "args": (5.0,)},
        optimize.LinearConstraint([1, 0], ub=3),
    ]
    with pytest.warns(RuntimeWarning, match="cannot be traced") as caught:
        result = solve(fun, constraints=rules, options={"maxiter": 1000})
    assert [warning.filename for warning in caught] == [__file__]
    assert result.success and result.maxcv < 1e-12 and result.x.dtype == np.float64
    np.testing.assert_allclose(result.x, [3, 4])


def test_scipy_callback_stops_a_constrained_search():
    def stop(intermediate_result):
        if intermediate_result.nit > 2:
            raise StopIteration

    result = solve(constraints={"type": "ineq", "fun": lambda x: 1 - x[0]}, callback=stop)
    assert (result.status, result.success) == (99, False) and result.maxcv < 1e-10


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"constraints": {"type": "eq", "fun": np.sum}, "options": {"p": 2}}, "no constraints"),
        ({"bounds": [(0, 1)] * 3}, "3 entries"),
        ({"options": {"agents": 3}}, "'agents'"),
    ],
)
def test_scipy_refusals(keywords, words):
    with pytest.raises((ValueError, TypeError), match=words):
        solve(**keywords)


@pytest.mark.slow
def test_updates_keep_float32_parameters_within_a_bound_near_zero():
    optimizer, x = sbgd.as_optax(key=KEY, n_agents=4, bounds=(1e-8, 10)), jnp.array([3], "float32")
    state, update = (
        optimizer.init(x),
        jax.jit(lambda x, state: optimizer.update(x, state, x, value_fn=jnp.sum)),
    )
    for _ in range(6):
        move, state = update(x, state)
        x = optax.apply_updates(x, move)
        assert x[0] >= np.float32(1e-8) and state.value == x[0]
    assert x[0] < 1.1e-8


@pytest.mark.slow
def test_options_of_none_are_the_defaults():
    options = dict.fromkeys(["maxiter", "seed", "n_agents", "spread", "disp", "p"])
    given, usual = (
        optimize.minimize(bowl, [0.0], method=sbgd.scipy_method, options=o) for o in (options, {})
    )
    assert given.success and given.nfev == usual.nfev


def one_update(optimizer):
    def loss(x):
        return jnp.sum((x - 1) ** 2)

    def update(x):
        value, grad = jax.value_and_grad(loss)(x)
        return optimizer.update(grad, optimizer.init(x), x, value=value, grad=grad, value_fn=loss)

    with jax.numpy_dtype_promotion("standard"):  # MultiSteps needs it.
        return jax.eval_shape(update, jnp.zeros(2))[0]


@pytest.mark.parametrize(
    ("wrap", "words"),
    [
        (lambda swarm: optax.chain(optax.add_decayed_weights(0.1), swarm), "links before it"),
        (lambda swarm: optax.named_chain(("clip", optax.clip(1)), ("x", swarm)), "links before it"),
        (lambda swarm: optax.MultiSteps(swarm, 2), "MultiSteps gathers"),
    ],
)
def test_what_as_optax_ignores_gets_a_warning(wrap, words):
    with pytest.warns(RuntimeWarning, match=words):
        one_update(wrap(sbgd.as_optax(key=0, n_agents=4, verify=False)))


def test_a_link_after_as_optax_gets_no_warning():
    swarm = sbgd.as_optax(key=0, n_agents=4, verify=False)
    assert one_update(optax.chain(optax.identity(), swarm, optax.scale(0.5))).shape == (2,)
