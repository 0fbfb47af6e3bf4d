"""The test of a minimum is a stage: `verify=False` leaves it out, and NumPy can stand in for it."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sbgd_jax as sbgd
from sbgd_jax import Status
from tests.common import KEY, bowl, compilations, slow_if, starts, tilted_wells

T = np.linspace(0, 3, 30)
Y = 2 * np.exp(-1.5 * T) + 0.01 * np.cos(40 * T)


def mixed(x):
    """Swarms rest in a bowl on the right, and short of the minimum in a valley on the left."""
    return jnp.where(x[0] > 0, bowl(x - 2), 1e6 * (x[0] + 2) ** 2 + (x[1] - 10) ** 2)


def test_the_swarms_end_where_they_did_and_claim_nothing():
    run = partial(sbgd.run_trials, mixed, starts(40, 1, 2), max_steps=12)
    tested, untested = run(), run(verify=False)
    chex.assert_trees_all_equal(*((r.x, r.nit, r.nfev) for r in (tested, untested)))
    rests = np.isin(tested.status, [Status.CONVERGED, Status.BAD_STEP])
    assert {Status.CONVERGED, Status.BAD_STEP} <= set(tested.status.tolist())
    np.testing.assert_array_equal(untested.status, np.where(rests, Status.UNTESTED, tested.status))
    np.testing.assert_array_equal(untested.swarm.status, untested.status)
    assert not untested.success.any() and "UNTESTED" in str(untested)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({}, Status.UNTESTED),
        slow_if(True, {"target": 0.5}, Status.TARGET),
        slow_if(True, {"method": sbgd.SBGD(tol_residual=0), "patience": 3}, Status.UNTESTED),
        ({"max_steps": 1}, Status.MAX_STEPS),
    ],
)
def test_only_a_target_is_a_success(options, status):
    result = sbgd.minimize(bowl, jnp.zeros(2), verify=False, **options)
    assert result.status == status and result.success == (status == Status.TARGET)


def test_a_step_at_rest_is_done():
    state = sbgd.init(bowl, np.ones((3, 2)))
    _, info = sbgd.step(bowl, state, verify=False)
    assert info.done and info.status == Status.UNTESTED


@pytest.mark.slow
def test_optax_passes_it_on():
    optimizer, x = sbgd.as_optax(key=0, spread=0, n_agents=2, verify=False), jnp.ones(2)
    move, state = optimizer.update(x, optimizer.init(x), x, value_fn=bowl)
    assert state.swarm.status == Status.UNTESTED and np.all(optax.apply_updates(x, move) == 1)


@pytest.mark.parametrize("wrap", [lambda f: f, slow_if(True, jax.jit)])
def test_the_search_finds_the_same_minima(wrap):
    result = wrap(partial(sbgd.global_minimize, tilted_wells, spread=3, verify=False))(np.ones(2))
    assert result.status == Status.UNTESTED and not result.success
    np.testing.assert_allclose(result.x, -1.02990, atol=1e-4)
    np.testing.assert_allclose(jax.vmap(jax.grad(tilted_wells))(result.minima[:4]), 0, atol=0.05)


def test_a_search_that_is_cut_short_is_not_at_rest():
    fun = sbgd.objectives.rosenbrock(10)
    assert (
        sbgd.global_minimize(fun, np.zeros(10), max_evals=20, verify=False).status
        == Status.MAX_EVALS
    )


def test_a_fit_has_its_errors_and_raises_nothing():
    def model(t, height, rate):
        return height * np.exp(-rate * t)

    tested, untested = (sbgd.curve_fit(model, T, Y, verify=verify) for verify in (True, False))
    assert untested.result.status == Status.UNTESTED
    chex.assert_trees_all_close(tuple(untested), tuple(tested), rtol=1e-4)


@pytest.mark.slow
def test_an_untested_solution_has_its_derivative():
    def solution(centre):
        return sbgd.minimize(bowl, jnp.zeros(2), args=(centre,), verify=False).x.sum()

    assert np.isclose(jax.grad(solution)(0.5), 2)


@pytest.mark.parametrize("call", [sbgd.minimize, sbgd.global_minimize, sbgd.least_squares])
def test_bad_keywords_name_their_fix(call):
    with pytest.raises(TypeError, match="verify must be True or False"):
        call(bowl, np.zeros(2), verify="no")
    with pytest.raises(TypeError, match=r"from_numpy\(fun, workers="):
        call(bowl, np.zeros(2), workers=2)


@pytest.mark.parametrize("dtype", [np.float64, slow_if(True, np.float32)])
@pytest.mark.parametrize("bounds", [None, slow_if(True, (-2.5, 2.5))])
def test_numpy_and_compiled_code_give_the_same_statuses(dtype, bounds):
    run = partial(sbgd.run_trials, mixed, max_steps=12, bounds=bounds)
    positions = starts(40, 1, 2).astype(dtype)
    eager, jitted = run(positions), jax.jit(run)(positions)
    chex.assert_trees_all_equal(*((r.status, r.success, r.swarm.status) for r in (eager, jitted)))
    assert len(set(eager.status.tolist())) > 1


@pytest.mark.slow
def test_a_large_experiment_compiles_its_test_and_not_the_objective_alone():
    def programs(n_trials):
        with compilations() as names:
            result = sbgd.monte_carlo(bowl, np.zeros(3), 3, key=KEY, n_trials=n_trials, n_agents=1)
        assert result.success.all()
        return len(names)

    assert programs(300_007) < programs(307)
