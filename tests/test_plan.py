"""The plan of a search on an accelerator, which no search on a CPU shows."""

import math

import numpy as np
import pytest

from sbgd_jax._problem.computation import Cost
from sbgd_jax._problem.problem import Shape
from sbgd_jax._search.plan import choose


def planned(dim, residuals=0, devices=1, on_cpu=False):
    return choose(
        Shape(dim, residuals, 0, np.float32, np.float32),
        Cost(10 * dim, max(dim, residuals), frozenset(), False, False, 0, False, 10, True),
        8,
        bounded=False,
        integers=None,
        budget=None,
        seconds=None,
        on_cpu=on_cpu,
        eager=True,
        has_target=False,
        width=devices,
        is_quick=False,
        verifies=True,
    )


def test_larger_problems_get_fewer_lanes():
    lanes = [planned(dim).lanes for dim in (2, 100, 1000, 100_000)]
    assert lanes == sorted(lanes, reverse=True) and lanes[0] > lanes[2] > lanes[3] >= 1
    assert planned(10, residuals=10_000).lanes < planned(10, residuals=10).lanes


def test_a_small_problem_gets_more_lanes_than_on_a_cpu():
    assert planned(2).lanes > planned(2, on_cpu=True).lanes


@pytest.mark.parametrize(("dim", "residuals"), [(2, 0), (1000, 0), (10, 10_000)])
def test_the_loop_is_compiled(dim, residuals):
    assert math.isfinite(planned(dim, residuals).compile_at)


@pytest.mark.parametrize("devices", [2, 4])
def test_each_device_gets_a_lane(devices):
    assert planned(100_000).lanes < devices <= planned(100_000, devices=devices).lanes
