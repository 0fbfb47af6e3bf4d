"""The package survives a JAX that lacks the private names which it uses, or has coming ones."""

import os
import re
import subprocess
import sys

import jax
import pytest

from sbgd_jax._runtime.jax_internals import NAMES
from tests.common import ROOT

pytestmark = pytest.mark.each_version

# JAX needs some of them itself, so they are hidden from the lookup alone.
HIDE = """
import pkgutil, sys, warnings
import jax, jax.numpy as jnp, numpy as np
resolve = pkgutil.resolve_name
pkgutil.resolve_name = lambda place: resolve(place + "_gone" * (place in sys.argv))
"""
SOLVE = """
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    import sbgd_jax as sbgd
    centre, x0 = jax.new_ref(jnp.ones(2)), np.zeros(2)
    rule = {"type": "ineq", "fun": lambda x: 3 - x.sum()}
    options = {"constraints": rule, "max_evals": 400}
    ends = [
        sbgd.global_minimize(lambda x: jnp.sum((x - centre[...]) ** 2), x0, **options).x,
        jax.jit(lambda x: sbgd.minimize(lambda x: jnp.sum((x - 1.0) ** 2), x).x)(x0),
    ]
assert np.allclose(ends, 1, atol=1e-3), ends
print(*(warning.message for warning in caught), sep="\\n")
"""


def run(code, *arguments, **variables):
    command, environment = [sys.executable, "-c", code, *arguments], os.environ | variables
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_missing_name_gives_one_warning_and_the_same_answers(name):
    (warning,) = run(HIDE + SOLVE, *NAMES[name][0])
    assert f"has no {name}" in warning


def test_no_other_module_uses_such_names():
    private = r"jax\._src|jax\.experimental|jax\.core\.(?!Tracer|ShapedArray)|ClosedJaxpr|\bVar\b"
    sources = (ROOT / "sbgd_jax").rglob("*.py")
    users = [path.name for path in sources if re.search(private, path.read_text())]
    assert users == ["jax_internals.py"]


PREVIEW = """
import jax, jax.numpy as jnp, numpy as np, sbgd_jax as sbgd
from tests.common import compilations

def root(x):
    solve, tangent = lambda _, y: jnp.cbrt(x), lambda line, y: y / line(jnp.ones(2))
    return jax.lax.custom_root(lambda y: y**3 - x, x, solve, tangent)

def with_slope(factor):
    fun = jax.custom_jvp(lambda x: x)
    fun.defjvps(lambda change, *_: factor * change)
    return fun

def solve(inner, goal):
    fun = lambda x: jnp.sum((inner(x) - goal) ** 2)
    return sbgd.global_minimize(fun, np.full(2, 2.0), bounds=(0.5, 9), max_evals=600)

for inner in (jax.nn.relu, lambda x: jax.checkpoint(jnp.sqrt)(x), root):
    solve(inner, 1.0)
    goals = np.linspace(1.1, 2, 5).tolist()
    with compilations() as names:
        ends = [np.asarray(solve(inner, goal).x) for goal in goals]
    print(len(names))
    assert all(np.allclose(inner(x), goal, atol=1e-3) for x, goal in zip(ends, goals))
steps = [sbgd.run(with_slope(n), [0.0], max_steps=1).x for n in (2.0, 3.0)]
assert np.allclose(steps, [-2, -3]), steps
"""
FLAGS = ("jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3")


@pytest.mark.slow
@pytest.mark.skipif(not jax.config.values.keys() >= {*FLAGS}, reason="This JAX lacks the flags.")
def test_programs_are_shared_under_the_preview_flags():
    assert run(PREVIEW, **{flag.upper(): "1" for flag in FLAGS}) == ["0"] * 3
