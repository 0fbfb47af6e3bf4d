"""A container's limits count, and not its host's totals."""

import os

import numpy as np
import pytest

import sbgd_jax as sbgd
from sbgd_jax._runtime import devices
from tests.common import KEY, bowl

LIMITED = {
    "version 2": (
        "0::/pod/box",
        {"pod/memory.max": "2000000", "pod/box/memory.max": "max", "cpu.max": "150000 100000"},
    ),
    "version 1": (
        "4:memory:/box\n2:cpu,cpuacct:/elsewhere",
        {
            "memory/box/memory.limit_in_bytes": "2000000",
            "cpu/cpu.cfs_quota_us": "200000",
            "cpu/cpu.cfs_period_us": "100000",
        },
    ),
}


@pytest.fixture
def container(tmp_path, monkeypatch):
    def set_up(own, files):
        for name, text in {"own": own, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    monkeypatch.setattr(devices, "_GROUPS", tmp_path)
    monkeypatch.setattr(devices, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    return set_up


@pytest.mark.parametrize("version", LIMITED)
def test_limits_count(container, version):
    container(*LIMITED[version])
    assert (devices.memory(), devices.cores()) == (2e6, 2)
    with pytest.raises(ValueError, match="the memory is"):
        sbgd.monte_carlo(bowl, np.zeros(9), 1, key=KEY, n_trials=10**5, n_agents=3)


def test_without_limits_the_totals_count(container):
    container(
        "0::/",
        {
            "memory.max": "max",
            "cpu.max": "max 100000",
            "cpu/cpu.cfs_quota_us": "-1",
            "cpu/cpu.cfs_period_us": "1",
        },
    )
    assert devices.memory() > 1e8 and devices.cores() == 64
