"""The time to compile follows the count of XLA's fusions, which is free of noise."""

import os
import subprocess
import sys

import jax
import pytest

from tests.common import ROOT

SETUP = """
import jax, jax.numpy as jnp, numpy as np, sbgd_jax as sbgd
t = np.linspace(0, 10, 40)
y = 2 * np.sin(3 * t + 1)
starts = jnp.ones((100, 32, 3))

def fit(p):
    return jnp.mean((p[0] * jnp.sin(p[1] * t + p[2]) - y) ** 2)

def show(program, *args):
    print(jax.jit(program).lower(*args).compile().as_text().count(" fusion("))
"""
# For all of a result, and for x alone. Lower these when the program shrinks.
MOST = {(0, 10): (290, 125), (0, 12): (300, 120)}
pytestmark = [pytest.mark.slow, pytest.mark.each_version]


def counts(script, **settings):
    """The numbers that a script prints, with JAX as a user finds it."""
    usual = {name: v for name, v in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    command = [sys.executable, "-c", SETUP + script]
    return list(map(int, subprocess.check_output(command, cwd=ROOT, env=usual | settings).split()))


def test_the_program_has_not_grown_and_x_alone_pays_for_no_test():
    whole, alone = counts("""
show(lambda starts: sbgd.run_trials(fit, starts), starts)
show(lambda starts: sbgd.run_trials(fit, starts).x, starts)
""")
    most = MOST.get(jax.__version_info__[:2], (400, 200))
    assert whole <= most[0] and alone <= min(most[1], 0.6 * whole)


def test_verify_false_leaves_the_test_out_of_a_traced_call():
    trials, step, search = counts("""
show(lambda starts: sbgd.run_trials(fit, starts, verify=False), starts)
show(lambda state: sbgd.step(fit, state, verify=False), sbgd.init(fit, starts[0]))
show(lambda x0: sbgd.global_minimize(fit, x0, verify=False), starts[0, 0])
""")
    assert trials <= 150 and step <= 150 and search <= 400


def test_an_eager_experiment_compiles_no_test(tmp_path):
    experiment = (
        "sbgd.monte_carlo(sbgd.objectives.ackley(2), -3, 3, key=0, n_trials=1000, n_agents=50)"
    )
    counts(experiment, XLA_FLAGS=f"--xla_dump_to={tmp_path}")
    programs = tmp_path.glob("*after_optimizations.txt")
    assert 100 < sum(path.read_text().count(" fusion(") for path in programs) <= 260


def test_sbqn_is_a_small_program():
    (count,) = counts(
        "show(lambda x: sbgd.run_trials(fit, x, key=0, method=sbgd.SBQN()).x, starts)"
    )
    assert count <= 120


def test_a_local_fit_compiles_nothing_of_the_exploration():
    whole, local = counts("""
for local in False, True:
    residuals = lambda p: p[0] * jnp.sin(p[1] * t + p[2]) - y
    show(lambda x0: sbgd.least_squares(residuals, x0, local=local), starts[0, 0])
""")
    assert local <= 0.55 * whole
