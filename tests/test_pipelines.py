"""Stopping, stepping, checkpoints and model parameters."""

import chex
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from jax.flatten_util import ravel_pytree

import sbgd_jax as sbgd
from sbgd_jax import Status
from tests.common import KEY, bowl, starts

VALLEY = sbgd.objectives.rosenbrock(2)


def limited(max_evals=10**9, patience=10**9, target=-np.inf, tol=1e-4):
    limits = {"max_evals": max_evals, "patience": patience, "target": target, "max_steps": 200}
    return sbgd.run(bowl, starts(5, 2), method=sbgd.SBGD(tol_residual=tol), history=True, **limits)


def test_a_target_stops_at_the_first_value_below_it():
    result = limited(target=0.01)
    assert result.status == Status.TARGET and result.success
    assert result.fun <= 0.01 < result.history.fun[result.nit - 1]


def test_a_budget_stops_within_one_iteration():
    result = limited(max_evals=30)
    assert result.status == Status.MAX_EVALS and not result.success
    assert 30 <= result.nfev < 30 + 5 * 4


def test_patience_counts_iterations_without_gain():
    result = limited(patience=7, tol=0)
    assert result.status == Status.PATIENCE
    last_gain = np.flatnonzero(np.diff(result.history.fun) < 0)[-1] + 1
    assert int(result.nit) == last_gain + 7


def test_the_callback_sees_each_iteration_of_each_trial_in_order():
    seen = []
    result = sbgd.run_trials(bowl, starts(3, 4, 2), callback=lambda progress: seen.append(progress))
    jax.effects_barrier()
    for trial in range(3):
        own = [p for p in seen if p.trial == trial]
        assert [p.nit for p in own] == list(range(1, result.nit[trial] + 1))
        assert own[-1].fun == result.fun[trial]


@pytest.mark.slow
def test_steps_and_resuming_equal_one_run():
    positions = starts(6, 2)
    whole = sbgd.run(VALLEY, positions, max_steps=12)
    state = sbgd.init(VALLEY, positions)
    for _ in range(5):
        state, info = sbgd.step(VALLEY, state)
    assert not info.done and info.status == Status.RUNNING
    resumed = sbgd.run(VALLEY, state, max_steps=7)
    np.testing.assert_allclose(resumed.x, whole.x, atol=1e-9)
    assert (resumed.nit, resumed.nfev, resumed.njev) == (whole.nit, whole.nfev, whole.njev)


def test_a_step_compares_agents_on_the_new_batch():
    method = sbgd.SBGD(initial_step=0.01)
    state = sbgd.init(bowl, [[0.0], [10.0]], args=(0.0,), method=method)
    state, info = sbgd.step(bowl, state, args=(11.0,), method=method)
    np.testing.assert_allclose(state.masses, [0, 1])
    np.testing.assert_allclose(state.heights, (state.positions[:, 0] - 11) ** 2)
    np.testing.assert_allclose(info.x, 10.02)


@pytest.mark.slow
def test_a_checkpoint_resumes_to_the_same_result(tmp_path):
    method = sbgd.SBGD(direction=optax.adam(0.1), respawn=True, tol_residual=0)
    state = sbgd.run(VALLEY, starts(5, 2), method=method, key=KEY, max_steps=5).swarm
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", jax.tree.map(jnp.zeros_like, state))
    kept, loaded = (sbgd.run(VALLEY, s, method=method, max_steps=9) for s in (state, restored))
    chex.assert_trees_all_equal(kept, loaded)
    with pytest.raises(ValueError, match="format version 2"):
        sbgd.run(VALLEY, state.replace(version=2), method=method)
    with pytest.raises(ValueError, match="another kind of method"):
        sbgd.run(VALLEY, state)


def test_a_state_of_format_1_resumes():
    stored = {
        "positions": [[0.0, 0.0], [3.0, 3.0]],
        "heights": [2.0, 8.0],
        "masses": [1.0, 0.0],
        "alive": [True, False],
        "status": -1,
        "nit": 3,
        "nfev": 20,
        "njev": 5,
        "moved": 0.5,
        "record": 2.0,
        "stalled": 0,
        "version": 1,
    }
    result = sbgd.run(bowl, sbgd.Swarm(memory={}, **{k: np.array(v) for k, v in stored.items()}))
    assert result.success and result.fun < 1e-6 and result.nit > 3


INPUTS = np.linspace(-1, 1, 9, dtype="float32")[:, None]


@pytest.mark.slow
def test_flax_parameters(jax_defaults):
    model = nn.Dense(1)
    params = model.init(KEY, INPUTS)
    result = sbgd.minimize(
        lambda p: jnp.mean((model.apply(p, INPUTS) - 3 * INPUTS) ** 2), params, key=KEY
    )
    chex.assert_trees_all_equal_shapes_and_dtypes(result.x, params)
    np.testing.assert_allclose(ravel_pytree(result.x)[0], [0, 3], atol=1e-2)


@pytest.mark.slow
def test_equinox_parameters(jax_defaults):
    params, static = eqx.partition(eqx.nn.MLP(1, 1, 3, 1, jnp.tanh, key=KEY), eqx.is_inexact_array)

    def loss(params, static):
        return jnp.mean((jax.vmap(eqx.combine(params, static))(INPUTS) - INPUTS**2) ** 2)

    result = sbgd.minimize(loss, params, key=KEY, args=(static,))
    assert result.fun < 0.01 and np.isclose(result.fun, loss(result.x, static), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")
def test_a_state_restored_without_a_template_works_or_names_the_cause(tmp_path):
    def restored(name, method):
        state = sbgd.run(VALLEY, starts(4, 2), method=method, max_steps=2, key=KEY).swarm
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(tmp_path / name, state)
            checkpointer.wait_until_finished()
            return state, checkpointer.restore(tmp_path / name)

    state, plain = restored("plain", sbgd.SBGD())
    assert (
        isinstance(plain, dict)
        and sbgd.step(VALLEY, plain)[1].fun == sbgd.step(VALLEY, state)[1].fun
    )
    adam = sbgd.Multistart(optax.adam(0.1))
    with pytest.raises(ValueError, match="without a template"):
        sbgd.run(VALLEY, restored("adam", adam)[1], method=adam)
