"""Devices, hosts, accelerators and memory."""

import json
import re
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbgd_jax as sbgd
from tests.common import COMMAND, KEY, ROOT, bowl, same_ends, sbgd_process, starts

ACKLEY = sbgd.objectives.ackley(2, shift=1)


def experiment(key, n_trials=13, n_agents=5, fun=ACKLEY, **options):
    return sbgd.monte_carlo(fun, -3, 3, key=key, n_trials=n_trials, n_agents=n_agents, **options)


@pytest.mark.slow
def test_one_device_or_two_and_given_starts_agree():
    positions = sbgd.uniform_starts(jnp.full(2, -3), 3, key=KEY, n_trials=13, n_agents=5)
    two, one = (
        experiment(KEY, max_steps=5),
        sbgd.run_trials(ACKLEY, positions, devices=1, max_steps=5),
    )
    np.testing.assert_allclose(two.x, one.x, atol=1e-8)
    np.testing.assert_array_equal(two.nfev, one.nfev)


@pytest.mark.slow
def test_work_is_sharded_without_collectives():
    program = jax.jit(lambda key: experiment(key, 14)).lower(KEY)
    assert len(program.compile()(KEY).x.sharding.device_set) == 2
    assert not re.search(
        "all[-_](reduce|gather|to)|collective-permute", program.compile().as_text()
    )


@pytest.mark.slow
def test_a_users_vmap_reaches_the_packed_path():
    def solve(shift, p, positions):
        return sbgd.run(
            sbgd.objectives.ackley(2, shift), positions, method=sbgd.SBGD(p=p), max_steps=6
        )

    inputs = jnp.arange(5.0), jnp.arange(1.0, 6.0), starts(5, 7, 2)
    batch = jax.vmap(solve)(*inputs)
    assert np.all(same_ends(batch.x, [solve(*one).x for one in zip(*inputs, strict=True)]))
    # JAX's own batching would give every loop a condition for each lane, and reduce over them.
    conditions = re.findall(
        r"cond \{(.*?)\} do", jax.jit(jax.vmap(solve)).lower(*inputs).as_text(), re.S
    )
    assert sum("reduce" in condition for condition in conditions) <= 1 < len(conditions)


@pytest.mark.parametrize(("platform", "backend"), [("cuda", "gpu"), ("tpu", "tpu")])
def test_an_experiment_lowers_for_accelerators_without_host_callbacks(platform, backend):
    def program(key):
        return experiment(key, 1000, 50, schedule=sbgd.Schedule(backend=backend), devices=1).x

    with jax.enable_x64(platform == "cuda"):
        module = jax.export.export(jax.jit(program), platforms=[platform])(KEY).mlir_module()
    assert "stablehlo.while" in module
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|outfeed|infeed)", module)


def working_bytes(**sizes):
    program = jax.jit(lambda key: experiment(key, devices=1, **sizes)).lower(KEY).compile()
    return program.memory_analysis().temp_size_in_bytes


@pytest.mark.slow
@pytest.mark.parametrize("serial", [True, False])
def test_working_memory_is_flat_in_trials(serial):
    sizes = {"n_agents": 25, "schedule": sbgd.Schedule(serial=serial)}
    few, many = (working_bytes(n_trials=m, **sizes) for m in (100_000, 1_000_000))
    # XLA may keep one spare copy of a count for each trial.
    assert many - 4 * 1_000_000 < 1.2 * few < 200e6


@pytest.mark.slow
def test_working_memory_has_no_pairs_of_agents():
    n_agents = 20_000
    one_bit_a_pair = n_agents * (n_agents - 1) / 2 / 8
    assert (
        working_bytes(n_trials=1, n_agents=n_agents, fun=sbgd.objectives.ackley(16))
        < one_bit_a_pair
    )


@pytest.mark.slow
def test_trials_beyond_one_batch_are_all_run():
    n_trials, fun = 1001, sbgd.objectives.ackley(1000)
    result = experiment(KEY, n_trials, 10, fun, max_steps=0, devices=1)
    positions = sbgd.uniform_starts(jnp.full(1000, -3), 3, key=KEY, n_trials=n_trials, n_agents=10)
    np.testing.assert_allclose(result.fun, jax.vmap(jax.vmap(fun))(positions).min(axis=1))


ISOLATED = ["unshare", "--map-root-user", "--net", "sh", "-ec"]


def can_isolate():
    tools = shutil.which("unshare") and shutil.which("ip")
    return (
        tools
        and subprocess.run([*ISOLATED, "ip link set lo up"], capture_output=True).returncode == 0
    )


@pytest.mark.slow
@pytest.mark.skipif(not can_isolate(), reason="needs a network namespace with only loopback")
def test_two_processes_give_the_statistics_of_one():
    trials = ["trials", "ackley", "--shift", "5", "--agents", "8", "--trials", "101", "--json"]
    cluster = [
        "--cores",
        "1",
        "--coordinator",
        "127.0.0.1:7531",
        "--processes",
        "2",
        "--process-id",
    ]
    script = 'ip link set lo up; timeout 200 "$@" 1 >&2 & timeout 200 "$@" 0; wait $!'
    two = subprocess.run(
        [*ISOLATED, script, "sh", *COMMAND, *trials, *cluster],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert two.returncode == 0, two.stderr
    two, one = json.loads(two.stdout), json.loads(sbgd_process(*trials, "--cores", "1").stdout)
    assert 0.1 < one["success_rate"] < 0.9
    assert two["success_rate"] == pytest.approx(one["success_rate"], abs=0.021)
    assert two["nfev"]["mean"] == pytest.approx(one["nfev"]["mean"], rel=0.02)


@pytest.mark.slow
def test_trials_on_all_devices_take_data_that_is_pinned_to_some():
    everywhere = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), ("data",)), jax.P())
    for place in (jax.devices()[1], everywhere):
        args = (jax.device_put(np.full(2, 0.5), place),)
        result = sbgd.monte_carlo(bowl, np.zeros(2), 1, key=0, n_trials=3, n_agents=2, args=args)
        np.testing.assert_allclose(result.x, 0.5, atol=1e-3)
