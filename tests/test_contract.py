"""Every method through every entry point, under jit, vmap and scan, with x64 on and off."""

import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sbgd_jax as sbgd
from tests.common import KEY, slow_if, starts

METHODS = {
    "SBGD": sbgd.SBGD(),
    "GD(BT)": sbgd.BacktrackingGD(),
    "Multistart": sbgd.Multistart(optax.sgd(0.2, momentum=0.1)),
}
BOUNDS = -5.0, {"a": 5.0, "b": 0.5}


def loss(x, centre):
    value = jnp.sum((x["a"] - centre) ** 2) + (x["b"] - centre) ** 2
    return value, {"twice": 2 * x["b"]}


def points(*shape):
    return {"a": jnp.asarray(starts(*shape, 2)), "b": jnp.asarray(starts(*shape))}


def by_steps(positions, **options):
    def advance(state, _):
        return sbgd.step(loss, state, **options)

    _, infos = jax.lax.scan(advance, sbgd.init(loss, positions, **options), length=40)
    return jax.tree.map(lambda leaf: leaf[-1], infos)


ENTRY_POINTS = {
    "minimize": lambda **o: sbgd.minimize(loss, points(), key=KEY, n_agents=3, **o),
    "run": lambda **o: sbgd.run(loss, points(3), **o),
    "run_trials": lambda **o: sbgd.run_trials(loss, points(3, 3), **o),
    "monte_carlo": lambda **o: sbgd.monte_carlo(
        loss, points(), 4, key=KEY, n_trials=3, n_agents=3, **o
    ),
    "step": lambda **o: by_steps(points(3), **o),
}


def check(entry_point, x64, **options):
    with jax.enable_x64(x64):
        centres = jnp.array([[0.25, 1.0], [-1.0, 2.0]])

        def solve(centre):
            result = entry_point(args=(centre,), bounds=BOUNDS, has_aux=True, **options)
            return jax.tree.map(lambda a: a[-1], result) if result.fun.ndim else result

        @jax.jit
        def nested(centres):
            return jax.lax.scan(lambda _, row: (None, jax.vmap(solve)(row)), None, centres)[1]

        result = nested(centres)
        chex.assert_type(jax.tree.leaves((result.x, result.fun, result.aux)), centres.dtype)
        assert np.all(np.isin(result.status, [sbgd.Status.CONVERGED, sbgd.Status.PRECISION]))
        np.testing.assert_allclose(result.x["a"][..., 1], centres, atol=2e-3)
        np.testing.assert_allclose(result.x["b"], np.minimum(centres, 0.5), atol=2e-3)
        values, aux = jax.vmap(jax.vmap(loss))(result.x, centres)
        np.testing.assert_allclose(result.fun, values, rtol=1e-5, atol=1e-10)
        chex.assert_trees_all_close(result.aux, aux)


# Between them, these have every entry point, method and precision.
QUICK = [
    ("minimize", "SBGD", "x32"),
    ("run", "Multistart", "x64"),
    ("run_trials", "GD(BT)", "x32"),
    ("monte_carlo", "SBGD", "x64"),
    ("step", "Multistart", "x32"),
]
CASES = itertools.product(ENTRY_POINTS, METHODS, ["x64", "x32"])


@pytest.mark.parametrize(
    ("entry_point", "method", "precision"), [slow_if(case not in QUICK, *case) for case in CASES]
)
def test_contract(entry_point, method, precision):
    check(ENTRY_POINTS[entry_point], precision == "x64", method=METHODS[method])


@pytest.mark.parametrize(
    "x64", [pytest.param(True, marks=pytest.mark.slow), False], ids=["x64", "x32"]
)
def test_contract_of_global_minimize(x64):
    check(lambda **o: sbgd.global_minimize(loss, points(), key=KEY, max_evals=5000, **o), x64)
