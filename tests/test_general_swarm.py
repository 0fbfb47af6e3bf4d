"""Section 4 of the paper: other directions, gentler survival, and a user's own functions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import sbgd_jax as sbgd
from tests.agreement import Referee
from tests.common import KEY, bowl, same_ends, starts


@pytest.mark.slow
def test_random_directions_fill_the_cone():
    def ramp(x):
        return 3 * x[0]

    positions = np.zeros((2000, 3, 3))
    positions[:, :, 0] = [0, 10, 20]  # Relative masses 1, 0.2 and 0 after the exchange.
    method = sbgd.SBGD(direction="random", descent=0.99)
    result = sbgd.run_trials(ramp, positions, method=method, key=KEY, max_steps=1)
    directions = positions - np.asarray(result.swarm.positions)
    np.testing.assert_allclose(np.linalg.norm(directions, axis=2), 3)  # Half the slope passes.
    np.testing.assert_allclose(directions[:, 0, 0], 3)
    for agent, relative_mass in [(1, 0.2), (2, 0.0)]:
        least = (1 + relative_mass) / 2
        assert (
            stats.kstest(directions[:, agent, 0] / 3, "uniform", (least, 1 - least)).pvalue > 1e-3
        )
        angles = np.arctan2(*directions[:, agent, 1:].T)
        assert stats.kstest(angles, "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3


@pytest.mark.slow
def test_random_descent_asks_for_half_the_slope_and_is_the_gradient_in_one_dimension():
    fun, positions = sbgd.objectives.rastrigin(1), starts(20, 5, 1)
    random = sbgd.run_trials(fun, positions, method=sbgd.SBGD(direction="random"), key=KEY)
    plain = sbgd.run_trials(fun, positions, method=sbgd.SBGD(descent=0.1))
    Referee(positions, sbgd.SBGD(descent=0.1)).assert_same_ends(random.x, plain.x)


def test_a_random_method_needs_a_key():
    with pytest.raises(ValueError, match="key="):
        sbgd.run(bowl, starts(4, 2), method=sbgd.SBGD(respawn=True))


@pytest.mark.slow
def test_respawning_keeps_the_swarm_whole_and_finds_more():
    fun, options = sbgd.objectives.rastrigin(2), {"key": KEY, "max_steps": 60}
    method, positions = sbgd.SBGD(tol_residual=0, shrink=0.5), starts(60, 4, 2)
    plain = sbgd.run_trials(fun, positions, method=method, **options)
    reborn = sbgd.run_trials(fun, positions, method=method.replace(respawn=True), **options)
    assert np.all(reborn.swarm.alive)
    assert np.mean(np.asarray(reborn.fun) < 1e-3) > np.mean(np.asarray(plain.fun) < 1e-3) + 0.2


@pytest.mark.slow
def test_own_functions_replace_the_powers():
    fun, positions = sbgd.objectives.rastrigin(2), starts(20, 8, 2)
    own = sbgd.SBGD(mass_transition=lambda eta: eta**3, step_weight=jnp.sqrt)
    results = [
        sbgd.run_trials(fun, positions, method=m) for m in (own, sbgd.SBGD(3, 0.5), sbgd.SBGD())
    ]
    Referee(positions, sbgd.SBGD(3, 0.5)).assert_same_ends(results[0].x, results[1].x)
    assert same_ends(results[0].x, results[2].x).mean() < 0.5


@pytest.mark.slow
def test_an_optax_direction_helps_in_a_narrow_valley():
    fun, positions = sbgd.objectives.rosenbrock(2), starts(4, 2)
    method = sbgd.SBGD(direction=optax.lbfgs(linesearch=None), shrink=0.5, tol_residual=1e-9)
    assert sbgd.run(fun, positions, method=method, max_steps=300).fun < 1e-10


@pytest.mark.slow
def test_an_uphill_direction_falls_back_to_the_gradient():
    fun, positions = sbgd.objectives.rastrigin(2), starts(6, 2)
    uphill = sbgd.run(fun, positions, method=sbgd.SBGD(direction=optax.scale(1.0)))
    np.testing.assert_allclose(uphill.x, sbgd.run(fun, positions).x, atol=1e-8)


@pytest.mark.slow
def test_a_traced_learning_rate_can_be_mapped():
    def end(rate):
        method = sbgd.Multistart(optax.sgd(rate))
        return sbgd.run(bowl, jnp.zeros((1, 1)), method=method, max_steps=1).x[0]

    np.testing.assert_allclose(jax.vmap(end)(jnp.array([0.1, 0.25])), [0.2, 0.5])
