"""A method that a user writes works wherever SBGD does, and its mistakes get clear errors."""

import dataclasses
import json
import pickle
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import sbgd_jax as sbgd
from sbgd_jax import Status
from sbgd_jax._cli.main import main
from tests.common import KEY, bowl, compilations, pick, slow_if, starts, tilted_wells


class Momentum(sbgd.Method):
    """It has rows for the agents in its state, and a number for the swarm."""

    rate: float = 0.1

    def init(self, agents, key):
        return {"velocity": jnp.zeros_like(agents.positions), "count": 0}

    def update(self, agents, state, key):
        velocity = 0.5 * state["velocity"] - self.rate * agents.gradients
        return agents.positions + velocity, {"velocity": velocity, "count": state["count"] + 1}


class Walk(sbgd.Method):
    size: float = 0.5
    uses_gradients = False

    def update(self, agents, state, key):
        steps = self.size * jax.random.normal(key, agents.positions.shape)
        return agents.best_position + steps, None


def by_hand(x, steps, rate=0.1, bounds=(-np.inf, np.inf)):
    """`Momentum` on the tilted wells: the last positions, and the best point ever."""
    x = np.clip(x, *bounds)
    velocity, seen = 0 * x, [x]
    for _ in range(steps):
        velocity = 0.5 * velocity - rate * (4 * x * (x**2 - 1) + 0.25)
        seen.append(x := np.clip(x + velocity, *bounds))
    seen = np.concatenate(seen)
    return x, seen[np.argmin(np.sum((seen**2 - 1) ** 2 + seen / 4, axis=1))]


@pytest.mark.parametrize(
    "schedule",
    [
        None,
        *(slow_if(True, sbgd.Schedule(**s)) for s in [{"block": 2}, {"tile": 2}, {"serial": True}]),
    ],
)
def test_the_engine_does_what_a_plain_loop_does(schedule):
    positions, bounds = starts(7, 3, 2, low=-1.6, high=1.6), (-1.5, 1.1)
    options = {"bounds": bounds, "max_steps": 6, "history": True, "schedule": schedule}
    result = sbgd.run_trials(tilted_wells, positions, method=Momentum(), **options)
    for trial, x in enumerate(positions):
        last, lowest = by_hand(x, 6, bounds=bounds)
        np.testing.assert_allclose(result.swarm.positions[trial], last, atol=1e-12)
        np.testing.assert_allclose(result.x[trial], lowest, atol=1e-12)
    assert np.all(result.nfev == 21) and np.all(result.njev == 21) and np.all(result.nit == 6)
    assert np.all(result.swarm.memory["swarm"]["state"]["count"] == 6)
    np.testing.assert_array_equal(result.history.fun[:, -1], result.fun)
    assert np.all(np.diff(result.history.fun) <= 0)


def test_a_trial_does_not_depend_on_the_others_or_on_the_blocks():
    run = partial(sbgd.monte_carlo, bowl, np.zeros(2), 3, key=KEY, n_agents=4, method=Walk())
    whole = run(n_trials=9, target=1e-2, schedule=sbgd.Schedule(block=2))
    part = run(n_trials=3, first_trial=5, target=1e-2, devices=1)
    chex.assert_trees_all_close(pick(whole, slice(5, 8)), part, atol=1e-12)
    assert np.all(whole.status == Status.TARGET) and np.all(whole.njev == 0)
    assert len(set(whole.nit.tolist())) > 1 and len(np.unique(whole.x[:, 0])) == 9


def test_each_iteration_trial_and_key_has_its_own_numbers():
    class Noise(sbgd.Method):
        def update(self, agents, state, key):
            return jax.random.normal(key, agents.positions.shape), None

    run = partial(sbgd.run_trials, bowl, np.zeros((30, 1, 1)), max_steps=30, history=True)
    draws = np.array([run(method=Noise(), key=key).history.positions[:, 1:] for key in range(3)])
    assert len(np.unique(draws)) == draws.size and abs(draws.mean()) < 0.06
    assert abs(np.corrcoef(draws[:, 1:].ravel(), draws[:, :-1].ravel())[0, 1]) < 0.06


def test_it_rests_and_is_tested_with_a_pytree():
    def fun(x):
        return bowl(x["a"]) + bowl(x["b"], 2.0)

    result = sbgd.minimize(fun, {"a": jnp.zeros((2, 1)), "b": 0.0}, method=Momentum(), n_agents=3)
    assert result.status == Status.CONVERGED and result.nit < 100
    chex.assert_trees_all_close(result.x, {"a": np.ones((2, 1)), "b": 2.0}, atol=1e-3)
    slow = sbgd.minimize(fun, {"a": jnp.zeros((2, 1)), "b": 0.0}, method=Momentum(1e-7), n_agents=3)
    assert slow.status == Status.BAD_STEP


@pytest.mark.parametrize("budget", [4, 7, 8, 103])
def test_it_never_goes_beyond_max_evals(budget):
    result = sbgd.run(bowl, starts(4, 2), key=0, method=Walk(), max_evals=budget)
    assert budget - 4 < result.nfev <= budget and result.status == Status.MAX_EVALS


def test_values_that_are_not_finite_rank_last_and_end_nothing():
    def fun(x):
        return jnp.where(x[0] > 1, bowl(x, 2.0), jnp.where(x[0] > 0, jnp.nan, -jnp.inf))

    result = sbgd.run(fun, np.zeros((4, 2)), key=0, method=Walk(size=1.0), max_steps=200)
    assert result.fun < 0.05 and not np.isnan(result.swarm.heights).any()
    never = sbgd.run(fun, np.zeros((4, 2)), key=0, method=Walk(size=1e-2), max_steps=5)
    assert never.status == Status.NOT_FINITE


@pytest.mark.parametrize("method", [Walk(), slow_if(True, sbgd.SBQN())], ids=["Walk", "SBQN"])
def test_a_checkpoint_resumes_the_same_run(method, tmp_path):
    run = partial(sbgd.run, tilted_wells, method=method, verify=False)
    whole, half = run(starts(4, 2), key=0, max_steps=8), run(starts(4, 2), key=0, max_steps=4)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "swarm", half.swarm)
        restored = checkpointer.restore(tmp_path / "swarm", half.swarm)
    for swarm in (restored, pickle.loads(pickle.dumps(half.swarm))):
        rest = run(swarm, max_steps=4)
        chex.assert_trees_all_close(*((r.x, r.swarm.positions, r.nfev) for r in (rest, whole)))


def test_steps_measure_the_best_point_anew():
    state = sbgd.init(bowl, starts(3, 2), method=Momentum(), args=(0.0,))
    for centre in (0.0, 0.0, 5.0):
        state, info = sbgd.step(bowl, state, method=Momentum(), args=(centre,), verify=False)
    assert np.isclose(info.fun, bowl(info.x, 5.0)) and state.nit == 3 and not info.done


@pytest.mark.slow
def test_it_is_an_optax_optimizer():
    optimizer, x = sbgd.as_optax(Momentum(), key=0, n_agents=3, verify=False), jnp.zeros(2)
    state, update = optimizer.init(x), jax.jit(partial(optimizer.update, value_fn=bowl))
    for _ in range(40):
        move, state = update(x, state, x)
        x = optax.apply_updates(x, move)
    np.testing.assert_allclose(x, 1, atol=1e-3)


@pytest.mark.slow
def test_sweep_and_vmap_vary_its_floats_and_new_ones_compile_nothing():
    rates, sizes = [0.01, 0.05], {"key": KEY, "n_trials": 3, "n_agents": 2, "max_steps": 5}

    def run(rate):
        return sbgd.monte_carlo(tilted_wells, -np.ones(2), 1, method=Momentum(rate), **sizes).x

    each = [run(rates[0])]
    with compilations() as names:
        each.append(run(rates[1]))
    grid = sbgd.sweep(tilted_wells, -np.ones(2), 1, {"rate": rates}, method=Momentum(), **sizes)
    np.testing.assert_allclose(grid.x, each, atol=1e-12)
    np.testing.assert_allclose(jax.vmap(run)(np.array(rates)), each, atol=1e-12)
    assert names == [] and not np.allclose(*each)


@pytest.mark.slow
def test_each_problem_of_a_vmap_has_its_own_bounds():
    class ToTheTop(sbgd.Method):
        def update(self, agents, state, key):
            return jnp.broadcast_to(agents.bounds[1], agents.positions.shape), None

    def solve(upper):
        return sbgd.minimize(
            lambda x: -x.sum(), jnp.zeros(3), bounds=(-1, upper), method=ToTheTop()
        )

    result = jax.vmap(solve)(jnp.array([1.0, 2.0]))
    assert result.x.tolist() == [[1] * 3, [2] * 3] and result.success.all()


@pytest.mark.parametrize("method", [Walk(), slow_if(True, Momentum())], ids=["values", "slopes"])
def test_a_numpy_objective_is_called_as_often_as_is_counted(method):
    calls = []

    def fun(x):
        calls.append(x)
        return np.sum((x - 1) ** 2)

    run = partial(sbgd.run, sbgd.from_numpy(fun), starts(3, 2), key=0, method=method, verify=False)
    short, before = run(max_steps=1), len(calls)
    long = run(max_steps=6)
    assert len(calls) - 2 * before == long.nfev - short.nfev > 0


def returning(answer, first=None):
    class Mine(sbgd.Method):
        def init(self, agents, key):
            return first

        def update(self, agents, state, key):
            return answer(agents.positions, state)

    return Mine()


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (returning(lambda x, state: x), r"Mine.update must return a pair \(positions, state\)"),
        (returning(lambda x, state: (x[0], state)), r"Mine.update .* shape \(3, 2\).*float64\[2\]"),
        (returning(lambda x, state: (state, x)), "before its state"),
        (returning(lambda x, state: (x, x)), "Mine.update changes its state from None"),
        (returning(lambda x, state: (x, {"v": x}), {"v": 0.0}), r"state\['v'\] from float64\[\]"),
        (returning(lambda x, state: (x, state + 0.5), jnp.zeros((), int)), "int64"),
        (returning(lambda x, state: (x, state), "word"), "Mine.init returns a str"),
        (returning(lambda x, state: (x if x[0, 0] else -x, None)), "Mine.update .* jnp.where"),
        (type("Empty", (sbgd.Method,), {})(), "Empty has no update"),
        (type("Mixed", (sbgd.SBGD,), {"update": Walk.update})(), "subclass sbgd.Method"),
        (Momentum, r"write Momentum\(\)"),
        (Walk(), "pass a key"),
    ],
)
def test_a_mistake_is_named(method, words):
    with pytest.raises((TypeError, ValueError), match=words), jax.numpy_dtype_promotion("standard"):
        sbgd.run(bowl, starts(3, 2), method=method)


def test_settings_are_those_of_a_frozen_dataclass():
    @dataclasses.dataclass(frozen=True)
    class Decorated(Momentum):
        table: list = dataclasses.field(default_factory=lambda: [1, 2])

    method = Decorated(0.2, tol_residual=0).replace(rate=0.3)
    assert jax.tree.leaves(method) == [0.3, 0.0] and jax.tree.map(abs, method).table == [1, 2]
    assert pickle.loads(pickle.dumps(Momentum(0.4))) == Momentum(0.4)
    with pytest.raises(AttributeError, match="replace"):
        Momentum().rate = 1.0
    with pytest.raises(TypeError, match="rate must be a real number"):
        Momentum("fast")
    with pytest.raises(TypeError, match=r"uses_gradients is no setting.*annotated"):
        Walk(uses_gradients=True)
    with pytest.raises(TypeError, match="cannot have an __init__"):
        type("Own", (sbgd.Method,), {"__init__": lambda self: None})
    with pytest.raises(ValueError, match="max_evals=2 is too few"):
        sbgd.run(bowl, starts(3, 2), method=Momentum(), max_evals=2)


def test_a_subclass_of_sbgd_has_new_defaults_and_the_old_checks():
    class Patient(sbgd.SBGD):
        p = 3
        q: float = 0.5

    run = partial(sbgd.run, tilted_wells, starts(6, 2), verify=False)
    chex.assert_trees_all_equal(run(method=Patient()), run(method=sbgd.SBGD(3, 0.5)))
    with pytest.raises(ValueError, match="q must be positive"):
        Patient(q=-1)


@pytest.mark.slow
def test_a_function_as_the_direction():
    run = partial(sbgd.run, tilted_wells, starts(6, 2), verify=False)
    doubled = run(method=sbgd.SBGD(direction=lambda gradient, mass, key: 2 * gradient))
    np.testing.assert_allclose(doubled.x, run(method=sbgd.SBGD(initial_step=2)).x, atol=1e-9)
    with pytest.raises(ValueError, match="pass a key"):
        run(method=sbgd.SBGD(direction=lambda g, mass, key: g * jax.random.uniform(key)))
    with pytest.raises(ValueError, match="direction must return an array like"):
        run(method=sbgd.SBGD(direction=lambda gradient, mass, key: mass))


@pytest.mark.parametrize("keys", [(0, 1), slow_if(True, (None,))])
def test_a_random_optimizer_has_its_own_noise_in_each_agent(keys):
    method = sbgd.Multistart(optax.noisy_sgd(0.1, eta=1.0, gamma=0.0, key=0), tol_residual=0)
    run = partial(sbgd.run_trials, bowl, np.zeros((2, 3, 1)), method=method, max_steps=3)
    ends = [run(key=key, verify=False).swarm.positions for key in keys]
    assert len(np.unique(ends)) == 6 * len(keys)


@pytest.mark.slow
def test_the_command_takes_a_class_from_a_file(tmp_path, capsys, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)  # So that the command's own change is undone.
    (file := tmp_path / "descend.py").write_text(
        "import sbgd_jax as sbgd\n"
        "class Descend(sbgd.Method):\n"
        "    rate: float = 0.0\n"
        "    def update(self, agents, state, key):\n"
        "        return agents.positions - self.rate * agents.gradients, None\n"
    )
    line = ["trials", "rastrigin", "--trials", "4", "--agents", "3", "--json", "--method"]
    assert main([*line, f"{file}:Descend", f"{file}:Descend:rate=0.002"]) == 0
    still, moving = json.loads(capsys.readouterr().out)["methods"]
    assert still["statuses"] == {"BAD_STEP": 4} and moving["statuses"] == {"CONVERGED": 4}
    assert main([*line, f"{file}:sbgd"]) == 1
    assert "defines no subclass" in capsys.readouterr().err
