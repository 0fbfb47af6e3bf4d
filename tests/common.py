import contextlib
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

ROOT = Path(__file__).parent.parent
KEY = jax.random.key(0)
COMMAND = [sys.executable, "-W", "error", "-m", "sbgd_jax"]


def slow_if(condition, *values, **options):
    """A case for `parametrize`."""
    return pytest.param(*values, marks=[pytest.mark.slow] if condition else [], **options)


def starts(*shape, seed=0, low=-3.0, high=3.0):
    return np.random.default_rng(seed).uniform(low, high, shape)


def bowl(x, centre=1.0):
    return jnp.sum((x - centre) ** 2)


def tilted_wells(x):
    """In each coordinate: a local minimum near 0.97, and the global one near -1.03."""
    return jnp.sum((x**2 - 1) ** 2 + x / 4)


def pick(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)


def same_ends(x, y, tolerance=1e-6):
    """For each trial, whether two batches of solutions coincide."""
    return np.max(np.abs(np.asarray(x) - np.asarray(y)), axis=-1) <= tolerance


@contextlib.contextmanager
def compilations():
    """Lists what XLA compiles in this block."""
    names = []

    def listen(event, _, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def sbgd_process(*arguments):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], cwd=ROOT, capture_output=True, text=True, timeout=300
    )
