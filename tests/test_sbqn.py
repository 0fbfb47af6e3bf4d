"""SBQN, and the rivals that are written on the same interface."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evosax import algorithms

import sbgd_jax as sbgd
from sbgd_jax import Status
from tests.common import KEY, bowl, slow_if, starts

SBQN = sbgd.SBQN()


def test_a_bowl_ends_soon_by_the_swarms_own_rule():
    result = sbgd.minimize(bowl, jnp.zeros(10), method=SBQN)
    assert result.status == Status.CONVERGED and result.nfev == result.njev <= 3000
    np.testing.assert_allclose(result.x, 1, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("fun", [sbgd.objectives.ackley(4), lambda x: (1 + jnp.linalg.norm(x)) - 1])
def test_it_stops_at_a_kink_that_rounding_has_made_level(fun):
    result = sbgd.minimize(fun, jnp.ones(4, "float32"), spread=3, method=SBQN)
    assert result.success and result.fun < 1e-5 and result.nit < 3000


@pytest.mark.parametrize("budget", [8, 100, 3001, 90_000])
def test_it_runs_to_its_budget_and_never_beyond(budget):
    result = sbgd.minimize(
        sbgd.objectives.rosenbrock(4), jnp.zeros(4), method=SBQN, max_evals=budget
    )
    assert budget - 8 < result.nfev <= budget
    assert result.status == (Status.CONVERGED if budget > 100 else Status.MAX_EVALS)


@pytest.mark.parametrize("dtype", [np.float64, slow_if(True, np.float32)])
def test_it_finds_the_global_minimum_within_bounds(dtype):
    fun, low = sbgd.objectives.rastrigin(4, shift=2), np.full(4, -5, dtype)
    options = {"bounds": (-5, 5), "max_evals": 4000, "history": True}
    result = sbgd.monte_carlo(
        fun, low, -low, key=KEY, n_trials=30, n_agents=8, method=SBQN, **options
    )
    assert np.mean(np.all(abs(result.x - 2) < 1e-3, axis=1)) >= 0.9 and result.success.all()
    assert result.x.dtype == dtype and abs(result.history.positions).max() <= 5


def log_wells(x):
    z = jnp.log10(x) + jnp.array([5.0, -3.0])
    return -jnp.exp(-jnp.sum(z**2) / 4) - 0.5 * jnp.exp(-50 * bowl(x / 1e6, 0.5))


def island(x):
    return jnp.where(bowl(x, 0.8) < 0.1, bowl(x, 0.9), jnp.nan)


def mixed_units(x):
    z = x * jnp.array([1e9, 1e-9]) - 1
    return (z[0] + z[1]) ** 2 + 1e4 * (z[0] - z[1]) ** 2


@pytest.mark.parametrize(
    ("fun", "x0", "bounds", "minimizer"),
    [
        (log_wells, [1, 1], (1e-8, 1e6), [1e-5, 1e3]),
        slow_if(True, partial(bowl, centre=jnp.array([1e4, -3])), [1, 1], (0.5, None), [1e4, 0.5]),
        slow_if(True, island, [0, 0], None, [0.9, 0.9]),
        (mixed_units, [0, 0], None, [1e-9, 1e9]),
    ],
    ids=["log scale", "open bounds", "mostly NaN", "mixed units"],
)
def test_awkward_problems(fun, x0, bounds, minimizer):
    result = sbgd.minimize(fun, np.array(x0, float), bounds=bounds, method=SBQN)
    np.testing.assert_allclose(result.x, minimizer, rtol=1e-5)
    assert result.success


@pytest.mark.slow
def test_a_function_without_values_ends_the_run():
    result = sbgd.minimize(lambda x: jnp.nan * x.sum(), np.zeros(2), method=SBQN)
    assert result.status == Status.NOT_FINITE and result.nfev < 1000


@pytest.mark.slow
def test_ten_thousand_unknowns():
    weights = np.logspace(0, 2, 10_000)
    result = sbgd.minimize(
        lambda x: jnp.sum(weights * (x - 1) ** 2), np.zeros(10_000), method=SBQN, max_evals=2400
    )
    assert result.success and abs(result.x - 1).max() < 1e-6


@pytest.mark.slow
def test_its_solution_has_a_derivative():
    def solution(centre):
        return sbgd.minimize(bowl, jnp.zeros(2), args=(centre,), method=SBQN).x.sum()

    assert np.isclose(jax.grad(solution)(0.5), 2)


def test_cbo_without_noise_drifts_to_the_weighted_mean():
    x, method = starts(5, 2), sbgd.CBO(alpha=0.3, drift=2.0, sigma=0.0, dt=0.1)
    weights = np.exp(-0.3 * np.sum((x - 1) ** 2, axis=1))
    result = sbgd.run(bowl, x, key=0, method=method, max_steps=1)
    np.testing.assert_allclose(result.swarm.positions, x - 0.2 * (x - weights @ x / weights.sum()))


@pytest.mark.parametrize(
    ("noise", "spreads"), [("anisotropic", [3, 4]), slow_if(True, "isotropic", [5, 5])]
)
def test_the_noise_of_cbo_has_the_size_of_the_distance(noise, spreads):
    x, method = np.array([[1, 1], *[[4, 5]] * 4000], float), sbgd.CBO(sigma=2, dt=0.25, noise=noise)
    moved = sbgd.run(bowl, x, key=0, method=method, max_steps=1, verify=False).swarm.positions
    np.testing.assert_allclose(np.std(moved[1:], axis=0), spreads, rtol=0.05)


def test_annealing_moves_mass_down_and_heats_the_light_agents():
    x, method = np.array([[1], *[[3]] * 4000], float), sbgd.SwarmAnnealing(temperature=2, dt=4)
    swarm = sbgd.run(bowl, x, key=0, method=method, max_steps=1, verify=False).swarm
    masses = np.exp(swarm.memory["swarm"]["state"])
    assert np.isclose(masses.sum(), 1) and np.isclose(masses[1] / masses[0], np.exp(-16))
    assert np.isclose(swarm.positions[0, 0], 1)
    light = swarm.positions[1:]
    assert np.isclose(light.mean(), 3 - 16, atol=0.3) and np.isclose(light.std(), 4, rtol=0.05)


@pytest.mark.parametrize(
    "name", ["CMA_ES", *(slow_if(True, n) for n in ("DifferentialEvolution", "PSO", "SNES"))]
)
def test_an_algorithm_of_evosax_finds_a_minimum_on_a_bound(name):
    def fun(x):
        return jnp.where(x[0] < -80, jnp.nan, bowl(x, jnp.array([30.0, 150, -20])))

    method = sbgd.from_evosax(getattr(algorithms, name))
    result = sbgd.minimize(fun, np.zeros(3), bounds=(-100, 100), method=method, verify=False)
    np.testing.assert_allclose(result.x, [30, 100, -20], atol=0.1)
    assert result.njev == 0


@pytest.mark.slow
def test_the_parameters_of_evosax_are_settings():
    method = sbgd.from_evosax(algorithms.CMA_ES, std_init=0.5)
    assert pickle.loads(pickle.dumps(method)) == method
    sizes = {"key": 0, "n_trials": 2, "n_agents": 200, "max_steps": 1, "keep_swarm": True}
    grid = sbgd.sweep(bowl, np.zeros(2), 4, {"std_init": [0.1, 1]}, method=method, **sizes)
    spreads = grid.swarm.positions.std(axis=2).mean(axis=(1, 2))
    np.testing.assert_allclose(spreads, [0.2, 2], rtol=0.15)


def test_bad_arguments_for_evosax():
    with pytest.raises(TypeError, match="must be a class"):
        sbgd.from_evosax("CMA_ES")
    with pytest.raises(TypeError, match=r"no parameter 'sigma'\. It has std_init"):
        sbgd.minimize(bowl, np.zeros(2), method=sbgd.from_evosax(algorithms.CMA_ES, sigma=1.0))
