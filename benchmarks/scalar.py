"""Builds and calls the scalar C baseline."""

import ctypes
import os
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.workloads import FORMULAS, Workload

_SETTINGS = "p q descent shrink initial_step tol_mass tol_merge tol_residual"
# The second may reorder sums, and calls glibc's vectorised sine and cosine.
BUILDS = {"plain": (), "fast": ("-ffast-math", "-lmvec")}


def build(
    workload: Workload, dtype: str, kind: str
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """A function from starts [m, N, d] to the ends [m, d] and (nit, nfev, njev) [m, 3]."""
    macros = {
        "REAL": {"float64": "double", "float32": "float"}[dtype],
        "KIND": FORMULAS.index(workload.formula),
        "DIM": workload.dim,
    }
    with tempfile.TemporaryDirectory() as folder:
        built = str(Path(folder) / "scalar.so")
        command = [os.environ.get("CC", "cc"), "-O3", "-march=native", "-shared", "-fPIC"]
        command += [f"-D{name}={value}" for name, value in macros.items()]
        command += [str(Path(__file__).with_suffix(".c")), "-o", built, *BUILDS[kind], "-lm"]
        subprocess.run(command, check=True)
        library = ctypes.CDLL(built)
    numbers = [getattr(workload.method, name) for name in _SETTINGS.split()]
    settings = np.array([*numbers, workload.shift], float)

    def run(starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        starts = np.ascontiguousarray(starts, dtype)
        n_trials, n_agents, dim = starts.shape
        ends, counts = np.empty((n_trials, dim), dtype), np.empty((n_trials, 3), np.int32)
        library.run_trials(
            starts.ctypes, n_trials, n_agents, settings.ctypes, ends.ctypes, counts.ctypes
        )
        return ends, counts

    return run


def both_builds(workload: Workload, starts: np.ndarray) -> dict[str, Callable[[], Any]]:
    """A run from these starts in each build."""
    return {kind: partial(build(workload, starts.dtype.name, kind), starts) for kind in BUILDS}
