"""The plan of a search on an accelerator, which no search on a CPU shows."""

import math

import numpy as np
import pytest

from sbgd_jax._problem.computation import Cost
from sbgd_jax._problem.problem import Shape
from sbgd_jax._search.plan import choose


def planned(dim, residuals=0, devices=1, on_cpu=False, eager=False, budget=None):
    return choose(
        Shape(dim, residuals, 0, np.float32, np.float32),
        Cost(10 * dim, max(dim, residuals), frozenset(), False, False, 0, False, 10, True),
        8,
        bounded=False,
        integers=None,
        budget=budget,
        seconds=None,
        on_cpu=on_cpu,
        eager=eager,
        has_target=False,
        width=devices,
        is_quick=False,
        verifies=True,
        explores=True,
        is_fit=residuals > 0,
        starts=1,
    )


def test_larger_problems_get_fewer_lanes():
    lanes = [planned(dim).lanes for dim in (2, 100, 1000, 100_000)]
    assert lanes == sorted(lanes, reverse=True) and lanes[0] > lanes[2] > lanes[3] >= 1
    assert planned(10, residuals=10_000).lanes < planned(10, residuals=10).lanes


def test_a_small_problem_gets_more_lanes_than_on_a_cpu():
    assert planned(2).lanes > planned(2, on_cpu=True).lanes


@pytest.mark.parametrize(("dim", "residuals"), [(2, 0), (1000, 0), (10, 10_000)])
def test_an_eager_search_gets_many_lanes_only_if_its_loop_is_compiled_at_once(dim, residuals):
    short, long = (planned(dim, residuals, eager=True, budget=most) for most in (None, 10**8))
    assert short.lanes <= 32 and long.lanes == planned(dim, residuals).lanes
    assert long.compile_at < 100 < short.compile_at < math.inf


def test_many_problems_share_the_lanes():
    plan = planned(3, residuals=1000)
    (alone, _), (each, side_by_side) = plan.among(1), plan.among(2000)
    assert alone == plan and each.lanes < plan.lanes and each.most_evals < plan.most_evals
    assert 1 < side_by_side == plan.among(20_000)[1] < 2000


@pytest.mark.parametrize("devices", [2, 4])
def test_each_device_gets_a_lane(devices):
    assert planned(100_000).lanes < devices <= planned(100_000, devices=devices).lanes
