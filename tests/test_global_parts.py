"""Private parts of the search, each alone. The other test_global files use the public interface."""

import jax
import numpy as np
import pytest
from scipy import optimize

from sbgd_jax._descent import curvature
from sbgd_jax._descent.backend import InProgram, OnHost
from sbgd_jax._search import subproblem
from tests.common import KEY


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("backend", [OnHost, InProgram])
def test_the_curvature_meets_the_secant_equation_at_any_scale(dense, backend):
    ops, rng = backend(KEY), np.random.default_rng(0)
    root, scales = rng.normal(size=(5, 5)), np.array([1e-200, 1, 1e200])
    everyone = np.ones(3, bool)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        memory = curvature.blank(ops.xp, np.zeros((5, 3)), dense).forget(ops.xp, everyone)
        for _ in range(10):
            s = rng.normal(size=(5, 3))
            y = (root @ root.T + np.eye(5)) @ s * scales[None]
            memory = memory.learn(ops, s, y, everyone)
            np.testing.assert_allclose(memory.times(ops, y), s, atol=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_a_step_gains_what_it_says_and_is_the_minimum(seed):
    rng, (n, m, dim) = np.random.default_rng(seed), (6, 5, 4)
    root, normals, slope = (rng.normal(size=(n, *s)) for s in ((dim, dim), (m, dim), (dim,)))
    low, weights = rng.normal(size=(n, m)) - 1, 10 ** rng.uniform(0, 2, (n, m))
    high, box = (
        low + rng.choice([0, 2, np.inf], (n, m)),
        (-rng.random((n, dim)), rng.random((n, dim))),
    )
    matrix = root @ root.transpose(0, 2, 1) + np.eye(dim)
    squares = subproblem.Squares(normals, weights, low, high)
    gradient = slope - np.einsum("nm,nmd->nd", weights * np.clip(0, low, high), normals)
    problem = subproblem.Quadratic(matrix, gradient, box, squares)
    found = subproblem.solve(OnHost(), problem, np.zeros(n, bool))
    assert found.solved.sum() >= n - 1 and np.all((box[0] <= found.step) & (found.step <= box[1]))
    for k in range(n):

        def value(p, k=k):
            misses = normals[k] @ p - np.clip(normals[k] @ p, low[k], high[k])
            return slope[k] @ p + p @ matrix[k] @ p / 2 + weights[k] @ misses**2 / 2

        assert 0 < found.gain[k] == pytest.approx(value(0 * slope[k]) - value(found.step[k]))
        bounds = optimize.Bounds(box[0][k], box[1][k])
        least = optimize.minimize(value, 0 * slope[k], bounds=bounds, tol=1e-14).fun
        # A step that ran out of iterations still has nearly all the gain.
        assert value(found.step[k]) - least <= (1e-9 if found.solved[k] else 1e-3 * found.gain[k])
