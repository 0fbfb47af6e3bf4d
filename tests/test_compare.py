"""Comparisons at equal cost, trials with problems of their own, and the short history."""

import os
import pickle
import signal
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sbgd_jax as sbgd
from tests.common import bowl, compilations, pick, starts, tilted_wells

LOW, BUDGETS = np.full(2, -3.0), [6, 40, 150, 400, 900]
SIZES = {"key": 3, "n_trials": 24, "n_agents": 3}
WELL, DEEP = -1.0299, -0.507
METHODS = {
    "SBGD": sbgd.SBGD(p=2, stop="swarm"),
    "CBO": sbgd.CBO(),
    "Adam": sbgd.Multistart(optax.adam(0.3)),
}


def compare(methods=METHODS, **options):
    return sbgd.compare(tilted_wells, LOW, 3, methods, **SIZES | {"budget": BUDGETS} | options)


def counted_by_hand(costs, hits):
    """The rates and the cost of a success, from each trial's rows [m, iterations]."""
    first = np.where(hits, costs, np.inf).min(axis=1)
    spent = np.minimum(np.minimum(first, costs[:, -1]), BUDGETS[-1])
    rates = [np.mean(first <= budget) for budget in BUDGETS]
    return rates, spent.sum() / np.sum(first <= BUDGETS[-1])


@pytest.mark.parametrize("name", METHODS)
def test_the_curve_is_a_plain_count_over_the_histories(name):
    options = {**SIZES, "method": METHODS[name], "max_steps": 300, "verify": False}
    short = sbgd.monte_carlo(tilted_wells, LOW, 3, history="best", **options)
    history = short.history
    np.testing.assert_array_equal(history.nfev[:, -1], short.nfev)
    costs = np.asarray(history.nfev) + 0.5 * np.asarray(history.njev)
    found = compare({name: METHODS[name]}, target=DEEP, gradient_cost=0.5)
    rates, cost = counted_by_hand(costs, np.asarray(history.fun) <= DEEP)
    assert found.budgets.tolist() == BUDGETS and rates[0] < rates[-1] < 1
    np.testing.assert_array_equal(found.success_rate[name], rates)
    np.testing.assert_allclose(found.expected_cost[name].mean, cost)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*METHODS, "SBQN"])
def test_success_by_the_minimizer_is_a_plain_count_too(name):
    method = METHODS.get(name, sbgd.SBQN(restarts=1e6))
    options = {**SIZES, "method": method, "max_steps": 300, "verify": False}
    counts = sbgd.monte_carlo(tilted_wells, LOW, 3, history="best", **options).history
    whole = sbgd.monte_carlo(tilted_wells, LOW, 3, history=True, **options).history
    np.testing.assert_allclose(counts.fun, whole.fun, atol=1e-12)
    hits = np.abs(np.asarray(whole.x) - WELL).max(axis=2) <= 0.1
    found = compare({name: method}, minimizer=WELL, radius=0.1)
    rates, _ = counted_by_hand(np.asarray(counts.nfev + counts.njev), hits)
    np.testing.assert_array_equal(found.success_rate[name], rates)


@pytest.mark.parametrize("method", [METHODS["SBGD"], sbgd.CBO()], ids=["SBGD", "CBO"])
def test_the_cost_is_the_count_of_real_calls(method):
    """A NumPy function logs its values, and the best point's is among those that were paid for."""
    values = []

    def logged(x):
        values.append(np.sum((x - 1) ** 2))
        return values[-1]

    fun = sbgd.from_numpy(logged, jac=lambda x: 2 * (x - 1))
    sizes = {"key": 0, "n_trials": 1, "n_agents": 6, "budget": 5000, "gradient_cost": 0}
    run = sbgd.compare(fun, LOW, 3, {"one": method}, target=1e-2, **sizes)
    assert run.succeeded["one"][0] and min(values) <= 1e-2
    assert 6 < run.cost["one"][0] <= len(values)


@pytest.mark.parametrize("seed", range(3))
def test_the_curve_never_falls_whatever_the_blocks_and_devices(seed):
    options = {"key": seed, "budget": 300 + 50 * seed, "minimizer": WELL}
    methods = {name: METHODS[name] for name in ("SBGD", "CBO")}
    found = compare(methods, devices=1, **options)
    other = compare(methods, devices=2, schedule=sbgd.Schedule(block=5), **options)
    assert found.budgets[0] == 3 and found.budgets[-1] == options["budget"]
    for name, rates in found.success_rate.items():
        low, high = found.success_interval[name]
        assert np.all(np.diff(rates) >= 0) and np.all((low <= rates) & (rates <= high))
        np.testing.assert_array_equal(other.success_rate[name], rates)


def test_a_smaller_budget_gives_the_start_of_the_same_curve():
    methods = {"SBGD": METHODS["SBGD"]}
    found = compare(methods, target=DEEP, gradient_cost=0.5)
    with compilations() as compiled:
        short = compare(methods, target=DEEP, gradient_cost=0.5, budget=BUDGETS[:3])
    assert not compiled and str(short) == str(found.at(BUDGETS[:3]))
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
    with pytest.raises(ValueError, match="The budget was 900"):
        found.at(1000)


def made_up(first, second, costs=10.0):
    succeeded = {"a": np.asarray(first), "b": np.asarray(second)}
    cost = dict.fromkeys(succeeded, np.broadcast_to(costs, len(first)))
    return sbgd.Comparison(np.array([100.0]), cost, succeeded, 1.0, 0.95)


def test_the_intervals_cover_the_truth():
    rng, covered = np.random.default_rng(0), []
    for _ in range(1000):
        hardness, costs = rng.uniform(size=200), rng.uniform(0, 100, 200)
        found = made_up(hardness < 0.5, (hardness < 0.45) ^ (rng.uniform(size=200) < 0.1), costs)
        _, (low, high) = found.difference("a", "b")
        mean, error = found.expected_cost["a"]
        covered.append([low[0] <= 0.5 - 0.46 <= high[0], abs(mean - 100) <= 1.96 * error])
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.02)


def test_the_table_shows_rates_and_the_lack_of_success():
    found = made_up([True, True, False, True], [False] * 4)
    head, first, second = str(found).splitlines()[:3]
    assert "within 100" in head and "75.0 (30.1-95.4)" in first and "13 +- 4" in first
    assert "no success" in second and found.difference("b", "a")[0] == -0.75
    assert "or reach 100." in str(found) and "No trial" not in str(found)
    assert "No trial has succeeded" in str(made_up([False], [False]))
    with pytest.raises(ValueError, match="no method 'c'"):
        found.difference("a", "c")


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"methods": {}}, ValueError, "no method"),
        ({"methods": [sbgd.SBGD()]}, TypeError, "map names to methods"),
        ({"methods": {"CBO": sbgd.CBO}}, TypeError, "brackets"),
        ({"target": None}, ValueError, "minimizer .* target .* neither"),
        ({"minimizer": 0}, ValueError, "both"),
        ({"target": None, "minimizer": np.zeros((5, 2))}, ValueError, "each of the 24 trials"),
        ({"target": None, "minimizer": np.nan}, ValueError, "finite"),
        ({"target": [1, 2]}, ValueError, "each of the 24 trials"),
        ({"budget": 2}, ValueError, "budget=2 is too small: the starts of SBGD cost 3"),
        ({"budget": 2.5}, ValueError, "too small"),
        ({"budget": 5, "methods": {"a": sbgd.SBGD(), "b": sbgd.SBQN()}}, ValueError, "SBQN cost 6"),
        ({"budget": np.inf}, ValueError, "budget must be positive"),
        ({"budget": None}, TypeError, "budget must be a number"),
        ({"gradient_cost": -1}, ValueError, "gradient_cost"),
        ({"n_agents": {"SBGD": 3}}, ValueError, "no count for the method"),
        ({"tol_residual": 0}, TypeError, "a setting of each method"),
        ({"max_evals": 5}, TypeError, "budget in its place"),
        ({"trial_args": np.zeros(5)}, ValueError, "a row for each of the 24 trials"),
    ],
)
def test_bad_input_is_refused_before_any_work(options, error, words):
    with compilations() as compiled, pytest.raises(error, match=words):
        compare(**{"target": DEEP} | options)
    assert not any("advance" in name for name in compiled)


def test_it_is_refused_under_jit():
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda key: compare(target=DEEP, key=key))(0)


@pytest.mark.slow
def test_ctrl_c_keeps_the_methods_that_have_finished():
    def pressing(x):
        os.kill(os.getpid(), signal.SIGINT)
        return x

    class Pressing(sbgd.Method):
        def update(self, agents, state, key):
            x = agents.positions
            return jax.pure_callback(pressing, x, x, vmap_method="expand_dims") + 1, state

    with pytest.raises(sbgd.Interrupted) as caught:
        compare({"CBO": sbgd.CBO(), "last": Pressing()}, target=DEEP, devices=1)
    whole = compare({"CBO": sbgd.CBO()}, target=DEEP, devices=1)
    np.testing.assert_array_equal(caught.value.result.cost["CBO"], whole.cost["CBO"])


# Each trial has a problem of its own.

CENTRES = starts(24, 2, seed=5)


def test_each_trial_is_scored_on_its_own_problem():
    def lifted(x, scale, own):
        return scale * bowl(x, own["centre"]) + own["floor"]

    floors = np.arange(24.0)
    own = {"args": 2.0, "trial_args": {"floor": floors, "centre": CENTRES}, "budget": 2000}
    run = partial(sbgd.compare, lifted, LOW, 3, {"a": sbgd.SBGD()}, **SIZES, **own)
    assert run(minimizer=CENTRES, radius=0.01).succeeded["a"].all()
    odd = np.arange(24) % 2 == 1
    found = run(target=floors + np.where(odd, 0.01, -0.01))
    np.testing.assert_array_equal(found.succeeded["a"], odd)


@jax.custom_jvp
def square(x):
    return x**2


square.defjvp(lambda primals, tangents: (square(*primals), 2 * primals[0] * tangents[0]))
OWN_PROBLEMS = {
    "rule": lambda x, centre: jnp.sum(square(x - centre)),
    "numpy": sbgd.from_numpy(lambda x, centre: float(np.sum((np.asarray(x) - centre) ** 2))),
}


@pytest.mark.slow
@pytest.mark.parametrize("schedule", [None, sbgd.Schedule(block=5)], ids=["usual", "blocks"])
@pytest.mark.parametrize("name", OWN_PROBLEMS)
def test_trial_args_reach_every_kind_of_function(name, schedule):
    options = {"trial_args": CENTRES, "schedule": schedule, "method": sbgd.SBGD(tol_residual=1e-7)}
    result = sbgd.monte_carlo(OWN_PROBLEMS[name], LOW, 3, **SIZES, **options)
    assert result.success.all() and sbgd.summarize(result, CENTRES, radius=1e-4).success_rate == 1


@pytest.mark.slow
def test_trial_args_may_be_keys_and_have_their_aux_in_a_sweep():
    def drawn(x, key):
        centre = jax.random.normal(key, (2,))
        return bowl(x, centre), centre

    keys = jax.random.split(jax.random.key(1), 24)
    grid = sbgd.sweep(drawn, LOW, 3, {"p": [1, 2, 3]}, trial_args=keys, has_aux=True, **SIZES)
    centres = jax.vmap(lambda key: jax.random.normal(key, (2,)))(keys)
    np.testing.assert_allclose(grid.aux[2], centres)
    assert sbgd.summarize(grid, centres, radius=0.01).success_rate.tolist() == [1, 1, 1]


@pytest.mark.slow
def test_solutions_have_derivatives_by_their_own_args_under_vmap():
    def solve(centres):
        return sbgd.run_trials(bowl, starts(4, 3, 2), trial_args=centres, method=sbgd.SBGD()).x

    weights = starts(3, 4, 2, seed=1)
    slopes = jax.grad(lambda all: jnp.sum(weights * jax.vmap(solve)(all)))(starts(3, 4, 2))
    np.testing.assert_allclose(slopes, weights, atol=1e-6)
    with pytest.raises(TypeError, match="Use args for one swarm"):
        sbgd.minimize(bowl, LOW, trial_args=CENTRES)


# Sweeps, and the short history.


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [sbgd.Multistart, lambda own: sbgd.SBGD(direction=own, respawn=True)]
)
def test_a_sweep_of_sizes_and_of_an_optimizer_equals_separate_experiments(make):
    adam, sizes = optax.inject_hyperparams(optax.adam), {"key": 0, "n_trials": 4, "max_steps": 8}
    grid = {"learning_rate": [0.01, 0.3], "n_agents": [2, 5, 3], "b1": [0.5]}
    swept = sbgd.sweep(tilted_wells, LOW, 3, grid, method=make(adam(1.0)), verify=False, **sizes)
    method = make(adam(0.3, b1=0.5))
    alone = sbgd.monte_carlo(tilted_wells, LOW, 3, n_agents=5, method=method, verify=False, **sizes)
    np.testing.assert_allclose(swept.x[1, 1, 0], alone.x, atol=1e-9)

    summary, one = sbgd.summarize(swept, WELL), sbgd.summarize(pick(swept, (1, 1, 0)), WELL)
    assert summary.success_rate.shape == (2, 3, 1) and len(str(summary).splitlines()) == 8
    assert summary.success_interval[0][1, 1, 0] == one.success_interval[0]
    np.testing.assert_allclose(np.array(summary.loss)[:, 1, 1, 0], one.loss)


def test_a_sweep_says_how_to_reach_an_optimizers_settings():
    with pytest.raises(ValueError, match="inject_hyperparams"):
        sbgd.sweep(bowl, LOW, 3, {"learning_rate": [1]}, method=METHODS["Adam"], **SIZES)
    with pytest.raises(ValueError, match="several sizes"):
        sbgd.sweep(bowl, LOW, 3, {"n_agents": [1, 2]}, key=0, n_trials=2, history=True)
    with pytest.raises(ValueError, match='True, False or "best"'):
        sbgd.minimize(bowl, LOW, history="Best")


@pytest.mark.slow
def test_the_short_history_counts_on_when_a_swarm_is_resumed():
    first = sbgd.run(tilted_wells, starts(5, 2), max_steps=2, history="best")
    rest = sbgd.run(tilted_wells, first.swarm, max_steps=2, history="best")
    assert rest.history.nfev[0] == first.history.nfev[-1] == first.nfev
    assert (rest.history.nfev[-1], rest.history.njev[-1]) == (rest.nfev, rest.njev)
    polished = sbgd.minimize(tilted_wells, LOW, history="best")
    assert (polished.history.fun[-1], polished.history.nfev[-1]) == (polished.fun, polished.nfev)
