"""Seeded property tests: random landscapes, starts and settings."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sbgd_jax as sbgd
from tests.common import KEY, pick, starts

METHODS = {
    "deferred": sbgd.SBGD(),
    "immediate": sbgd.SBGD(elimination="immediate", stop="swarm"),
    "random, respawn": sbgd.SBGD(direction="random", respawn=True),
    "adam": sbgd.SBGD(direction=optax.adam(0.5), elimination="none"),
}


def landscape(x, waves):
    return jnp.sum(x**2) / 4 + jnp.sum(jnp.cos(waves @ x))


def random_runs(method, seed):
    rng = np.random.default_rng(seed)
    ranges = {
        "p": (0.3, 4),
        "q": (0.3, 3),
        "descent": (0.05, 0.9),
        "shrink": (0.3, 0.9),
        "initial_step": (0.1, 5),
        "tol_mass": (0, 0.1),
        "tol_merge": (0, 0.5),
    }
    method = method.replace(**{name: rng.uniform(*ends) for name, ends in ranges.items()})
    waves = 2 * rng.normal(size=(4, 3))
    options = {"method": method, "args": (waves,), "key": KEY, "history": True, "max_steps": 25}
    result = sbgd.run_trials(landscape, starts(10, 9, 3, seed=seed), **options)
    return method, waves, jax.device_get(result)


@pytest.mark.parametrize("name", METHODS)
def test_mass_is_conserved_and_the_best_height_never_rises(name):
    for seed in range(20):
        method, _, result = random_runs(METHODS[name], seed)
        history = result.history
        np.testing.assert_allclose(history.masses.sum(axis=2), 1, atol=1e-12)
        assert np.all(history.masses >= 0) and np.all(history.masses[~history.alive] == 0)
        assert np.all(np.diff(history.fun, axis=1) <= 0)
        np.testing.assert_array_equal(history.x[:, -1], result.x)
        assert method.respawn or np.all(history.alive[:, 1:] <= history.alive[:, :-1])


def test_every_step_meets_its_descent_inequality():
    gradients = jax.jit(jnp.vectorize(jax.grad(landscape), excluded={1}, signature="(d)->(d)"))
    for seed in range(20):
        method, waves, _ = random_runs(METHODS["deferred"], seed)
        options = {"args": (waves,), "key": KEY, "history": True, "max_steps": 25}
        # Without merging, the recorded masses are those that the step saw.
        method = method.replace(tol_merge=0)
        result = sbgd.run_trials(landscape, starts(10, 9, 3, seed=seed), method=method, **options)
        history = jax.device_get(result.history)
        gradient = np.asarray(gradients(history.positions[:, :-1], waves))
        promised = -np.sum(np.diff(history.positions, axis=1) * gradient, axis=3)  # h |g|**2
        relative = history.masses[:, 1:] / history.masses[:, 1:].max(axis=2, keepdims=True)
        fall = -np.diff(history.heights, axis=1)
        assert np.all(fall >= method.descent * relative**method.q * promised - 1e-12)
        assert np.sum(promised > 1e-3) > 90


@pytest.mark.slow
def test_dead_agents_affect_nothing():
    fun = sbgd.objectives.rastrigin(2)
    swarm = sbgd.run_trials(fun, starts(30, 10, 2), max_steps=4).swarm
    assert not np.all(swarm.alive)
    expected = sbgd.run_trials(fun, swarm)
    for position, height in [(np.nan, np.nan), (0.0, -1e9), (expected.x[:, None], 1e300)]:
        spoiled = swarm.replace(
            positions=jnp.where(swarm.alive[..., None], swarm.positions, position),
            heights=jnp.where(swarm.alive, swarm.heights, height),
        )
        result = sbgd.run_trials(fun, spoiled)
        for name in ("x", "fun", "nit", "nfev", "status"):
            np.testing.assert_array_equal(getattr(result, name), getattr(expected, name))


@pytest.mark.slow
def test_mass_exchange_ignores_the_scale_of_the_objective():
    def masses(scale):
        method = sbgd.SBGD(initial_step=1 / scale)
        result = sbgd.run(scaled, starts(8, 2), args=(scale,), method=method, max_steps=3)
        return result.swarm.masses

    def scaled(x, scale):
        return scale * sbgd.objectives.rastrigin(2)(x)

    np.testing.assert_allclose(masses(2.0**-60), masses(1.0), atol=1e-9)


@pytest.mark.slow
def test_a_trial_does_not_depend_on_its_batch():
    fun, options = sbgd.objectives.ackley(2), {"key": KEY, "n_agents": 6, "max_steps": 3}
    options["method"] = sbgd.SBGD(direction="random")
    whole = sbgd.monte_carlo(fun, -3, 3, n_trials=11, **options)
    schedule = sbgd.Schedule(block=2)
    part = sbgd.monte_carlo(
        fun, -3, 3, n_trials=5, first_trial=4, devices=1, schedule=schedule, **options
    )
    np.testing.assert_allclose(part.x, pick(whole, slice(4, 9)).x, atol=1e-9)


@pytest.mark.parametrize(("dtype", "shape"), [("float32", (70, 9, 2)), ("float64", (3, 40, 5))])
@pytest.mark.slow
def test_no_pair_within_reach_is_left_unmerged_at_any_scale(dtype, shape):
    for seed, (centre, reach) in enumerate([(0, 1e-6), (-3, 0.1), (65.536, 1e-3), (1e5, 0.5)]):
        positions = (centre + starts(*shape, seed=seed) * reach / 2).astype(dtype)
        method = sbgd.SBGD(tol_merge=reach)
        swarm = sbgd.run_trials(level, positions, method=method, max_steps=1).swarm
        gaps = np.linalg.norm(positions[:, :, None] - positions[:, None], axis=3)
        has_earlier_neighbour = np.tril(gaps < reach, -1).any(axis=2)
        assert 0 < has_earlier_neighbour.mean() < 1
        np.testing.assert_array_equal(swarm.alive, ~has_earlier_neighbour)


def level(x):
    return 0 * x[0]
