"""The built-in objectives, the statistics, and experiments made of experiments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sbgd_jax as sbgd
from tests.agreement import Referee
from tests.common import KEY, starts

NAMES = ["ackley", "drop_wave", "flat_basins", "rastrigin", "rastrigin_sum", "rosenbrock"]


@pytest.mark.parametrize("name", NAMES)
def test_an_objective_is_least_and_level_at_its_minimizer(name):
    fun = getattr(sbgd.objectives, name)(1 if name == "flat_basins" else 3, shift=2, offset=5)
    np.testing.assert_allclose(fun(fun.minimizer), fun.minimum, atol=1e-12)
    np.testing.assert_allclose(jax.grad(fun)(fun.minimizer), 0, atol=1e-9)
    assert jax.vmap(fun)(2 + starts(5000, fun.dim)).min() > fun.minimum


@pytest.mark.parametrize(
    ("name", "x", "value"),
    [
        ("ackley", [1, 1], 20 - 20 * np.exp(-0.2)),
        ("drop_wave", [0, np.pi / 6], -2 / (np.pi**2 / 72 + 2)),
        ("flat_basins", [0], 1 + np.pi**2 / 40),
        ("rastrigin", [0.5, 1], 21.25 / 2),
        ("rastrigin_sum", [0.5, 1], 21.25),
        ("rosenbrock", [2, 1], 901),
    ],
)
def test_values_worked_out_by_hand(name, x, value):
    np.testing.assert_allclose(getattr(sbgd.objectives, name)(len(x))(x), value)


@pytest.mark.parametrize("successes", [0, 1, 17, 40])
def test_wilson_interval_matches_scipy(successes):
    expected = stats.binomtest(successes, 40).proportion_ci(0.9, "wilson")
    np.testing.assert_allclose(sbgd.wilson_interval(successes, 40, 0.9), expected, atol=1e-12)


def test_summary_of_known_solutions():
    x = np.array([[1.0, 1.0], [1.25, 0.75], [1.0, 1.3], [4.0, 5.0]])
    ones = np.ones(4)
    result = sbgd.Result(x, np.arange(4.0), ones, ones, ones, ones, ones)
    summary, distances = sbgd.summarize(result, 1), np.linalg.norm(x - 1, axis=1)
    assert summary.success_rate == 0.5 and summary.success_interval == sbgd.wilson_interval(2, 4)
    np.testing.assert_allclose(summary.distance, [distances.mean(), stats.sem(distances)])
    np.testing.assert_allclose(summary.loss, [1.5, stats.sem(range(4))])
    assert sbgd.summarize(result).success_rate is None


@pytest.mark.slow
def test_a_sweep_equals_separate_experiments():
    fun, sizes = (
        sbgd.objectives.drop_wave(2),
        {"key": KEY, "n_trials": 20, "n_agents": 5, "max_steps": 5},
    )
    grid = sbgd.sweep(fun, -3, 3, {"p": [1, 2, 5], "descent": (0.1, 0.6)}, **sizes)
    positions = sbgd.uniform_starts(jnp.full(2, -3), 3, key=KEY, n_trials=20, n_agents=5)
    for i, j, p, descent in [(0, 1, 1, 0.6), (2, 0, 5, 0.1)]:
        method = sbgd.SBGD(p=p, descent=descent)
        alone = sbgd.monte_carlo(fun, -3, 3, method=method, **sizes)
        referee = Referee(positions, method, jax.jit(fun), jax.jit(jax.grad(fun)), max_steps=5)
        referee.assert_same_ends(grid.x[i, j], alone.x)
    with pytest.raises(ValueError, match="shrink"):
        sbgd.sweep(fun, -3, 3, {"shrink": [0.5, 2]}, **sizes)


@pytest.mark.slow
def test_the_corrected_mean_ends_at_a_cusp():
    fun = sbgd.objectives.ackley(20, shift=1)
    result = sbgd.correct_mean(fun, 1 + jnp.round(starts(1000, 20)))
    assert result.success and np.max(np.abs(result.x - 1)) < 1e-9


@pytest.mark.slow
def test_agents_needed_is_the_least_count_that_suffices():
    fun = sbgd.objectives.ackley(1, shift=10)
    options = {"key": KEY, "n_trials": 100, "max_agents": 4}
    answer = sbgd.agents_needed(fun, -3, 3, fun.minimizer, success_rate=1, **options)
    assert answer.n_agents is None and list(answer.tried) == [1, 2, 4]
    rate = answer.tried[2].success_rate + 0.01
    answer = sbgd.agents_needed(fun, -3, 3, fun.minimizer, success_rate=rate, **options)
    assert (
        answer.tried[answer.n_agents].success_rate
        >= rate
        > answer.tried[answer.n_agents - 1].success_rate
    )
