"""Points, keys, settings and sizes of all kinds."""

import subprocess
import sys
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas
import pytest

import sbgd_jax as sbgd
from sbgd_jax import Status
from tests.common import KEY, ROOT, bowl, starts


def half(x):
    return bowl(x, 0.5)


@pytest.mark.parametrize("x0", [3, 3.0, np.float64(3), [3, 2], np.array([3, 2]), jnp.array([3, 2])])
def test_x0_is_read_as_floats(x0):
    result = sbgd.minimize(half, x0, key=KEY)
    assert result.x.shape == np.shape(x0)
    np.testing.assert_allclose(result.x, 0.5, atol=1e-3)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow
def test_float32_points_with_a_float64_objective(x64):
    centre = np.full(2, 0.5)
    with jax.enable_x64(x64), jax.numpy_dtype_promotion("standard"):
        result = sbgd.run(lambda x: bowl(x, centre), starts(4, 2).astype("float32"))
        assert result.x.dtype == result.swarm.positions.dtype == np.float32
        np.testing.assert_allclose(result.x, 0.5, atol=1e-3)


@pytest.mark.slow
def test_float64_values_at_float32_points_in_every_kind_of_method():
    def fun(x):
        return half(x.astype("float64"))

    x0, options = np.zeros(2, "float32"), {"key": KEY, "bounds": (-2, 2), "max_evals": 3000}
    methods = sbgd.SBGD(direction=optax.sgd(1.0), respawn=True), sbgd.Multistart(optax.sgd(0.2))
    results = [sbgd.minimize(fun, x0, method=method, **options) for method in methods]
    for result in [*results, sbgd.global_minimize(fun, x0, **options)]:
        assert (result.x.dtype, result.fun.dtype) == (np.float32, np.float64) and result.fun < 1e-5


def test_each_leaf_keeps_its_dtype():
    x0 = {"a": jnp.zeros(2, "float32"), "b": jnp.zeros((), "float64")}
    result = sbgd.minimize(lambda x: bowl(x["a"]).astype("float64") + bowl(x["b"]), x0, key=KEY)
    chex.assert_trees_all_equal_shapes_and_dtypes(result.x, x0)
    assert result.success and result.fun < 1e-6


@pytest.mark.parametrize("leaf", [KEY, True, jnp.array([True]), 1j, jnp.ones(2, complex), "text"])
@pytest.mark.parametrize("entry_point", [sbgd.minimize, sbgd.global_minimize])
def test_a_leaf_that_is_no_real_number_is_named(entry_point, leaf):
    with pytest.raises(TypeError, match=r"x0\['odd'\]"):
        entry_point(bowl, {"fine": 1.0, "odd": leaf}, key=KEY)


def test_a_point_that_would_lose_its_names_or_mask_is_refused():
    with pytest.raises(TypeError, match="valuesdict"):
        sbgd.least_squares(bowl, types.SimpleNamespace(valuesdict=dict, __array__=np.zeros))
    with pytest.raises(ValueError, match="x0 has masked"):
        sbgd.least_squares(bowl, np.ma.masked_all(2))


def test_a_seed_and_both_styles_of_key_give_one_result():
    kinds = jax.random.PRNGKey, jax.random.key, int, np.uint8
    chex.assert_trees_all_equal(*(sbgd.minimize(half, 3.0, key=make(7)) for make in kinds))
    chex.assert_trees_all_equal(sbgd.minimize(half, 3.0), sbgd.minimize(half, 3.0, key=KEY))
    for wrong in (7.0, True, None):
        with pytest.raises(TypeError, match="key must be"):
            sbgd.minimize(half, 3.0, key=wrong)


def test_a_traced_int_is_a_seed():
    def draw(key):
        return sbgd.uniform_starts(0.0, 1.0, key=key, n_trials=1, n_agents=2)

    np.testing.assert_array_equal(jax.vmap(draw)(jnp.arange(2)), [draw(KEY), draw(1)])


def test_large_args_are_neither_copied_per_agent_nor_baked_in():
    data = jax.ShapeDtypeStruct((5_000_000, 2), jnp.float64)

    def solve(data):
        return sbgd.minimize(
            lambda x, data: jnp.mean((data @ x - 1) ** 2),
            np.zeros(2),
            key=KEY,
            n_agents=200,
            args=(data,),
        ).x

    lowered = jax.jit(solve).lower(data)
    assert len(lowered.as_text()) < 2_000_000
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 10 * 8 * data.size


def test_no_steps_gives_the_best_start():
    positions = starts(6, 2)
    result = sbgd.run(bowl, positions, max_steps=0)
    np.testing.assert_array_equal(result.x, min(positions, key=bowl))
    assert (result.nit, result.nfev, result.status) == (0, 6, Status.MAX_STEPS)


BAD = [
    ("shrink", 1.0),
    ("shrink", 1.5),
    ("descent", 0.0),
    ("descent", 1.0),
    ("p", 0.0),
    ("q", -1.0),
    ("initial_step", np.inf),
    ("tol_merge", np.nan),
]


def test_bad_settings_are_refused_or_end_in_a_status():
    solve = jax.jit(lambda settings: sbgd.run(bowl, starts(4, 2), method=sbgd.SBGD(**settings)))
    good = {name: getattr(sbgd.SBGD(), name) for name, _ in BAD}
    assert solve(good).success
    for name, value in BAD:
        with pytest.raises(ValueError, match=f"{name}={value}"):
            sbgd.SBGD(**{name: value})
        assert solve({**good, name: value}).status == Status.BAD_SETTING


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sbgd.minimize(bowl, 0.0, key=KEY, n_agents=0), "n_agents=0"),
        (lambda: sbgd.monte_carlo(bowl, 0, 1, key=KEY, n_agents=2, n_trials=0), "n_trials=0"),
        (lambda: sbgd.monte_carlo(bowl, 1, 0, key=KEY, n_agents=2, n_trials=2), "low=1"),
        (lambda: sbgd.run(bowl, np.zeros((0, 2))), "no agents"),
        (lambda: sbgd.run_trials(bowl, np.zeros((0, 3, 2))), "no trials"),
        (lambda: sbgd.run_trials(bowl, np.zeros(3)), r"\[trials, agents"),
        (lambda: sbgd.run(bowl, np.zeros(3), max_steps=-1), "max_steps=-1"),
        (lambda: sbgd.run(bowl, np.zeros(3), p=2), "belongs in the method"),
        (lambda: sbgd.run(bowl, np.zeros(3), method=optax.adam(0.1)), "Multistart"),
        (lambda: sbgd.minimize(bowl, 0.0, key=KEY, spread=-1), "spread"),
        (lambda: sbgd.global_minimize(bowl, 0.0, key=KEY, max_evals=0), "max_evals=0"),
        (lambda: sbgd.global_minimize(bowl, 0.0, key=KEY, spread=0), "spread is 0"),
        (lambda: sbgd.minimize(bowl, 0.0, key=KEY, q=2), r"p=2, stop='swarm'\).replace\(q="),
        (lambda: sbgd.SBGD(stop="never"), "'never'"),
        (lambda: sbgd.Schedule(tile=0), "tile"),
        (lambda: sbgd.step(bowl, np.zeros(3)), "state must be"),
    ],
)
def test_a_mistake_is_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_a_scalar_box_for_a_function_of_a_vector_gets_advice():
    with pytest.raises(IndexError, match="low and high"):
        sbgd.monte_carlo(lambda x: x[1], -3, 3, key=KEY, n_trials=2, n_agents=2)


def test_a_request_beyond_memory_is_refused_with_the_way_out():
    with pytest.raises(ValueError, match=r"GB.*history=False"):
        sbgd.monte_carlo(bowl, np.zeros(50), 1, key=KEY, n_trials=10**6, n_agents=100, history=True)


@pytest.mark.slow
def test_importing_changes_no_setting_and_starts_no_backend():
    program = (
        "import jax, sys; before = dict(jax.config.values); import sbgd_jax;"
        "assert {name: jax.config.values[name] for name in before} == before;"
        "assert 'matplotlib' not in sys.modules;"
        "jax.config.update('jax_num_cpu_devices', 3); assert jax.device_count() == 3"
    )
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT).returncode == 0


def test_a_table_in_args_is_named_as_the_cause():
    column = pandas.Series([1.0, 2.0])
    with pytest.raises(TypeError, match=r"args holds a Series.*to_numpy"):
        sbgd.global_minimize(bowl, np.zeros(2), key=KEY, args=(column,))
    result = sbgd.global_minimize(
        lambda x, c: bowl(x, c.to_numpy()), np.zeros(2), key=KEY, args=(column,)
    )
    np.testing.assert_allclose(result.x, column)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "bound"), [("float32", 1e35), ("float64", 1e300), ("float64", np.finfo(float).max)]
)
def test_huge_bounds_are_no_bounds_for_a_swarm(dtype, bound):
    result = sbgd.minimize(half, np.zeros(2, dtype), key=KEY, bounds=(-bound, bound))
    assert result.success and np.allclose(result.x, 0.5, atol=1e-3)
