"""JAX's own tools round the optimizers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import sbgd_jax as sbgd
from tests.common import KEY, bowl, slow_if, starts

CENTRES = np.arange(1.0, 5)
X0 = np.zeros(2)


def swarm(fun, *args, key=KEY, x0=X0):
    return sbgd.minimize(fun, x0, key=key, args=args, n_agents=4, bounds=(-9, 9))


def search(fun, *args, key=KEY, x0=X0):
    return sbgd.global_minimize(fun, x0, key=key, args=args, max_evals=600, spread=3)


both = pytest.mark.parametrize("solve", [swarm, slow_if(True, search)])


def mesh_of(kind):
    return jax.make_mesh((2,), ("data",), axis_types=(kind,))


def split(array, mesh, *names):
    return jax.device_put(array, NamedSharding(mesh, P(*names or ["data"])))


@both
def test_in_a_shard_map(solve):
    def fit(centres):
        return jax.vmap(lambda centre: solve(bowl, centre).x[0])(centres)

    sharded = jax.shard_map(
        fit, mesh=mesh_of(AxisType.Auto), in_specs=P("data"), out_specs=P("data")
    )
    np.testing.assert_allclose(jax.jit(sharded)(CENTRES), CENTRES, atol=1e-3)


@both
@pytest.mark.slow
@pytest.mark.parametrize("summed", [False, True])
def test_derivatives_in_a_shard_map_whose_objective_may_sum_over_devices(solve, summed):
    def loss(x, centres, scale):
        own = jnp.sum((x[None] - scale * centres[:, None]) ** 2)
        return jax.lax.psum(own, "data") if summed else own

    def total(centres, scale):
        specs = {"in_specs": (P("data"), P()), "out_specs": P() if summed else P("data")}
        fit = jax.shard_map(
            lambda *args: solve(loss, *args).x[:1], mesh=mesh_of(AxisType.Auto), **specs
        )
        return fit(centres, scale).mean()

    value, slopes = jax.jit(jax.value_and_grad(total, (0, 1)))(CENTRES, 1.0)
    np.testing.assert_allclose([value, slopes[1], *slopes[0]], [2.5, 2.5, *[0.25] * 4], atol=1e-3)


@pytest.mark.slow
def test_keys_that_vary_in_a_shard_map():
    def experiment(keys):
        return sbgd.monte_carlo(bowl, X0, 3, key=keys[0], n_trials=3, n_agents=4, max_steps=1).x

    keys, specs = jax.random.split(KEY), {"in_specs": P("data"), "out_specs": P("data")}
    sharded = jax.shard_map(experiment, mesh=mesh_of(AxisType.Auto), **specs)(keys)
    np.testing.assert_allclose(sharded[3:], experiment(keys[1:]))


def test_explicitly_sharded_starts():
    with jax.set_mesh(mesh := mesh_of(AxisType.Explicit)):
        result = sbgd.run_trials(bowl, split(starts(4, 3, 2), mesh))
    assert result.x.sharding.spec[0] == "data"
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


@both
@pytest.mark.slow
@pytest.mark.parametrize("what", ["problems", "data", "x"])
def test_explicit_sharding_of(what, solve):
    with jax.set_mesh(mesh := mesh_of(AxisType.Explicit)):
        centres = split(CENTRES, mesh)
        if what == "problems":
            x, right = jax.vmap(lambda centre: solve(bowl, centre).x[0])(centres), CENTRES
        elif what == "data":
            x, right = (
                solve(lambda x, centres: bowl(x[0], centres) + bowl(x[1], 2.5), centres).x,
                2.5,
            )
        else:
            x, right = solve(bowl, x0=centres).x, 1
    np.testing.assert_allclose(x, right, atol=1e-3)


@pytest.mark.parametrize("wrap", [lambda call: call, slow_if(True, jax.jit)])
def test_the_chosen_device_does_the_work(wrap):
    second = jax.devices()[1]
    result = wrap(lambda positions: sbgd.run_trials(bowl, positions, devices=[second]))(
        starts(4, 3, 2)
    )
    assert result.x.devices() == {second} and np.all(result.success)


@both
@pytest.mark.slow
def test_the_work_follows_the_inputs_to_their_device(solve):
    second = jax.devices()[1]
    assert solve(bowl, x0=jax.device_put(X0, second)).x.devices() == {second}
    with jax.default_device(second):
        assert solve(bowl).x.devices() == {second}


@both
def test_export_with_serialization(solve):
    exported = jax.export.export(jax.jit(lambda centre: solve(bowl, centre)))(1.0)
    result = jax.export.deserialize(exported.serialize()).call(2.0)
    assert (
        isinstance(result, sbgd.Result) and result.success and np.allclose(result.x, 2, atol=1e-3)
    )


@both
@pytest.mark.slow
def test_export_for_data_of_any_length(solve):
    data = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    exported = jax.export.export(jax.jit(lambda y: solve(lambda x: bowl(x[0], y) + x[1] ** 2).x))(
        data
    )
    np.testing.assert_allclose(exported.call(CENTRES), [2.5, 0], atol=1e-3)


@pytest.mark.slow
def test_export_of_a_step_with_its_state_and_method():
    state, method = sbgd.init(bowl, starts(4, 2)), sbgd.SBGD(p=2, stop="swarm")
    step = jax.jit(lambda state, method: sbgd.step(bowl, state, method=method))
    restored = jax.export.deserialize(jax.export.export(step)(state, method).serialize())
    assert restored.call(state, method)[1].fun == step(state, method)[1].fun


@both
@pytest.mark.parametrize(
    "wrap", [lambda call: call, slow_if(True, jax.jit), slow_if(True, jax.grad)]
)
def test_debug_nans_finds_none(solve, wrap):
    def fit(centre):
        result = solve(bowl, centre)
        return result.x[0] if wrap is jax.grad else result

    with jax.debug_nans(True):
        answer = wrap(fit)(1.0)
    np.testing.assert_allclose(getattr(answer, "x", answer), 1, atol=1e-3)


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_other_keys_give_the_same_under_vmap(impl):
    def draw(key):
        return sbgd.uniform_starts(X0, 1, key=key, n_trials=1, n_agents=2)

    keys = jax.random.split(jax.random.key(0, impl=impl), 3)
    np.testing.assert_array_equal(jax.vmap(draw)(keys), [draw(key) for key in keys])
    with jax.default_prng_impl(impl):
        np.testing.assert_array_equal(draw(jax.random.key_data(keys[1])), draw(keys[1]))


@pytest.mark.slow
def test_an_optax_state_can_be_donated():
    optimizer, params = sbgd.as_optax(key=KEY, n_agents=4), jnp.zeros(2)

    def train(params, state):
        move, state = optimizer.update(params, state, params, value_fn=bowl)
        return optax.apply_updates(params, move), state

    state, train = optimizer.init(params), jax.jit(train, donate_argnums=(0, 1))
    for _ in range(20):
        params, state = train(params, state)
    np.testing.assert_allclose(params, 1, atol=1e-3)


def test_a_callback_tells_the_trials_of_a_vmap_apart():
    seen = set()

    def experiment(positions):
        return sbgd.run_trials(bowl, positions, devices=1, callback=lambda now: seen.add(now.trial))

    jax.block_until_ready(jax.vmap(experiment)(starts(3, 2, 4, 2)))
    jax.effects_barrier()
    assert seen == set(range(6))
