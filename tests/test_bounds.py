import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas
import pytest
import scipy.optimize

import sbgd_jax as sbgd
from sbgd_jax._arguments.bounds import checked_bounds
from sbgd_jax._arguments.points import Layout, as_floats
from sbgd_jax._runtime.context import Context
from tests.agreement import Referee
from tests.common import KEY, bowl, starts

METHODS = {
    "SBGD": sbgd.SBGD(),
    "random, respawn": sbgd.SBGD(direction="random", respawn=True),
    "GD(BT)": sbgd.BacktrackingGD(),
    "L-BFGS": sbgd.Multistart(optax.lbfgs()),
    "global_minimize": None,
}


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_no_point_outside_the_box_is_evaluated(name):
    seen = []

    def watch(x):
        seen.append(np.array(x))
        return np.zeros(x.shape, np.float32)

    def fun(x):
        spy = jax.pure_callback(
            watch,
            jax.ShapeDtypeStruct(x.shape, "float32"),
            jax.lax.stop_gradient(x),
            vmap_method="expand_dims",
        )
        return jnp.sum(x**1.5 + x + spy)

    x0, options = jnp.array([0.9, 3.0], "float32"), {"key": KEY, "bounds": (0, 1), "spread": 5}
    if METHODS[name] is None:
        result = sbgd.global_minimize(fun, x0, max_evals=1500, **options)
    else:
        result = sbgd.minimize(fun, x0, n_agents=4, method=METHODS[name], max_steps=20, **options)
    np.testing.assert_array_equal(result.x, 0)
    points = np.concatenate([x.ravel() for x in seen])
    assert len(points) > 10 and points.min() >= 0 and points.max() <= 1


def solve(positions, lower, upper):
    return sbgd.run(bowl, positions, bounds=(np.array(lower, float), np.array(upper, float)))


@pytest.mark.parametrize(
    ("start", "lower", "upper", "end"),
    [
        ([0, 2], [0, 0], [2, 2], [1, 1]),
        ([-9, 9], [0, 0], [2, 2], [1, 1]),
        ([5, 5], [2, 0], [5, 0.5], [2, 0.5]),
        ([0, 0], [0.3, -5], [0.3, 5], [0.3, 1]),
        ([0, 0], [0.3, 0.7], [0.3, 0.7], [0.3, 0.7]),
        ([9, -9], [3, -np.inf], [np.inf, np.inf], [3, 1]),
    ],
)
def test_boxes_of_all_kinds(start, lower, upper, end):
    result = solve([start], lower, upper)
    assert result.success
    np.testing.assert_allclose(result.x, end, atol=1e-3)
    held = np.not_equal(end, 1)
    np.testing.assert_array_equal(np.asarray(result.x)[held], np.array(end)[held])


def test_an_empty_box_is_refused_or_ends_in_a_status():
    with pytest.raises(ValueError, match=r"lower=2.0 must not be above upper=1.0"):
        solve([[0, 0]], [0, 2], [1, 1])
    result = jax.jit(lambda upper: sbgd.run(bowl, starts(3, 2), bounds=(2, upper)))(1.0)
    assert result.status == sbgd.Status.BAD_SETTING


INF = np.inf


def read(bounds, x0):
    x0 = as_floats(x0, "x0")
    layout = Layout.of(x0)
    return [layout.flatten(side).tolist() for side in checked_bounds(bounds, layout, Context(), x0)]


@pytest.mark.parametrize(
    ("bounds", "x0", "lower", "upper"),
    [
        ([(0, 1)], [0.5], [0], [1]),
        ([(0, 1)], [0, 0, 0], [0, 0, 0], [1, 1, 1]),
        ([(0, 1), (None, 2), None], [0, 0, 0], [0, -INF, -INF], [1, 2, INF]),
        (zip([0, 1, 2], [3, 4, 5], strict=True), (1.0, 2.0, 3.0), [0, 1, 2], [3, 4, 5]),
        (np.array([[0, 1], [2, 3], [4, 5]]), [0, 0, 0], [0, 2, 4], [1, 3, 5]),
        (np.array([[0, 1, 2], [3, 4, 5]]), [0, 0, 0], [0, 1, 2], [3, 4, 5]),
        (((0, 0, 0), (1, 2, 5)), [0, 0, 0], [0, 0, 0], [1, 2, 5]),
        (([0, None, 0], np.array([1, 2, 5])), (0.0, 0.0, 0.0), [0, -INF, 0], [1, 2, 5]),
        ((0, pandas.Series([1, 2, 5])), pandas.Series([0, 0, 0]), [0, 0, 0], [1, 2, 5]),
        (([0, 1], 5), (np.zeros(2), np.zeros(2)), [0, 1, 0, 1], [5, 5, 5, 5]),
        ({"b": (0, 1), "a": (None, 2)}, {"b": 0, "a": 0, "c": 0}, [-INF, 0, -INF], [2, 1, INF]),
        (({"a": (0, 1), "b": None}, 5), {"a": [0, 0], "b": 0}, [0, 1, -INF], [5, 5, 5]),
        # At d = 2, where only the numbers leave one reading.
        ([(-5, 5), (-5, 5)], [0, 0], [-5, -5], [5, 5]),
        ([(0, 5), (0, 10)], [0, 7], [0, 0], [5, 10]),
        (((0, None), (0, None)), [0, 0], [0, 0], [INF, INF]),
        ([(0, 1), None], [0, 0], [0, -INF], [1, INF]),
        (((0, 1), None), [1, 1], [0, 1], [INF, INF]),
        (((0, 0), (1, 1)), [0, 0], [0, 0], [1, 1]),
        ([(-5, 5), (-3, 7)], [0, 0], [-5, -3], [5, 7]),
        ([(-5, 5), (8, 20)], [0, 10], [-5, 8], [5, 20]),
        (((0, 0), (1, 2)), [0.5, 0.5], [0, 0], [1, 2]),
        (zip([0, 2], [1, 3], strict=True), [9, 9], [0, 2], [1, 3]),
        (([0, 10], [0, 5]), [1, 1], [0, 0], [10, 5]),
        (([0, None], [1, 5]), [0.5, 0], [0, -INF], [1, 5]),
        # Or where they have always been (lower, upper).
        (([0, 1], [2, 3]), [0.5, 2.5], [0, 1], [2, 3]),
        (((0, 1), (2, 3)), (0.5, 2.5), [0, 1], [2, 3]),
        ((np.array([0, 1]), np.array([2, 3])), [9, 9], [0, 1], [2, 3]),
    ],
)
def test_forms_with_one_reading(bounds, x0, lower, upper):
    assert read(bounds, x0) == [lower, upper]


def test_an_open_end_does_not_make_pairs_of_two_lists():
    with pytest.raises(ValueError, match="two readings"):
        read(([0, None], [1, 5]), [0.5, 2])


@pytest.mark.parametrize("bounds", [((0, 1), (2, 3)), [[0, 1], [2, 3]], np.array([[0, 1], [2, 3]])])
@pytest.mark.parametrize("x0", [[0.5, 2.5], [9, 9]])
def test_two_readings_are_refused_and_spelled_out(bounds, x0):
    with pytest.raises(
        ValueError, match=r"pairs.*0 <= x\[0\] <= 1.*\(lower, upper\).*0 <= x\[0\] <= 2"
    ):
        read(bounds, x0)


@pytest.mark.parametrize(("bounds", "x0"), [(((0, 9), (0, 9)), (1, 2)), (([0, 9], [0, 9]), [1, 2])])
def test_the_released_reading_stays_with_a_warning_if_it_excludes_the_start(bounds, x0):
    with pytest.warns(RuntimeWarning, match=r"pairs.*\(lower, upper\).*excludes"):
        assert read(bounds, x0) == [[0, 9], [0, 9]]


@pytest.mark.parametrize(
    ("bounds", "x0", "words"),
    [
        ([(0, 1)] * 3, [0] * 4, "3 entries"),
        ([(0, 1)] * 3, {"b": 0, "a": 0, "c": 0}, "a dict of such pairs"),
        ({"z": (0, 1)}, {"a": 0}, "the name 'z'"),
        ({"a": 1}, {"a": 0}, "must be a pair"),
        ([(1, 0)] * 3, [0] * 3, "no room"),
        ([(0, 1), (2, 3)], [0, 1], "two readings"),
        (5, [0], "got int"),
    ],
)
def test_other_forms_are_refused(bounds, x0, words):
    with pytest.raises(ValueError, match=words):
        read(bounds, x0)


def test_traced_pairs():
    def lower(most, dim):
        return checked_bounds([(0, most)] * dim, Layout.of(np.zeros(dim)), Context())[1]

    assert jax.jit(lower, static_argnums=1)(2.0, 3).tolist() == [2, 2, 2]
    with pytest.raises(ValueError, match="Bounds"):
        jax.jit(lower, static_argnums=1)(2.0, 2)


@pytest.mark.slow
def test_bounds_that_never_bind_change_nothing():
    fun, positions = sbgd.objectives.rastrigin(2), starts(40, 6, 2)
    free, boxed = (sbgd.run_trials(fun, positions, bounds=box) for box in (None, (-1e6, 1e6)))
    Referee(positions, sbgd.SBGD()).assert_same_ends(free.x, boxed.x)


@pytest.mark.slow
def test_minimize_draws_across_finite_bounds():
    bounds = jnp.array([-50.0, -jnp.inf]), 50
    positions = sbgd.minimize(
        bowl, jnp.zeros(2), key=KEY, bounds=bounds, max_steps=0
    ).swarm.positions
    assert np.all(positions[0] == 0)
    assert np.ptp(positions[:, 0]) > 70 and 1 < np.ptp(positions[:, 1]) <= 2


def test_a_constraint_is_not_taken_for_the_bounds_of_a_fit():
    constraint = scipy.optimize.LinearConstraint([[1, 1]], 0, 1)
    with pytest.raises(ValueError, match="belongs in constraints"):
        sbgd.curve_fit(lambda t, a, b: a * t + b, [0, 1, 2], [1, 2, 3], bounds=constraint)
