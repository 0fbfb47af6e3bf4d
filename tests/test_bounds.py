import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sbgd_jax as sbgd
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


@pytest.mark.parametrize(
    "pairs",
    [
        [(0, 1)],
        [(0, 1), (2, 3)],
        ((0, 1), (2, 3)),
        [[0, 1], [2, 3]],
        [(0, 1)] * 3,
        np.array([[0, 1], [2, 3]]),
    ],
)
def test_scipy_pairs_are_refused_with_the_right_form(pairs):
    with pytest.raises(ValueError, match=r"\(lower, upper\)"):
        sbgd.minimize(bowl, np.zeros(len(pairs)), key=KEY, bounds=pairs)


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
