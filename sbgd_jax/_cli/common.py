"""What the commands share: parsing, JAX's set-up, progress and output."""

import argparse
import contextlib
import json
import math
import os
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import jax
import numpy as np
from tqdm import tqdm

from sbgd_jax._runtime import driver
from sbgd_jax._runtime.devices import cores


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, and reads -1e-3 and -inf as numbers."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"^-(\d|\.\d|inf)")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def at_least(least: int) -> Callable[[str], int]:
    """The type of an integer option."""

    def integer(text: str) -> int:
        if not least <= int(text) < 2**31:
            raise argparse.ArgumentTypeError(f"must be from {least} to 2**31 - 1, got {text}")
        return int(text)

    return integer


def add_run_options(
    parser: argparse.ArgumentParser, precision: bool = True, cores: bool = True
) -> None:
    """--seed, --cores and --precision."""
    group = parser.add_argument_group("run")
    group.add_argument("--seed", type=at_least(0), default=0, help="random seed (default: 0)")
    parser.set_defaults(precision="float64", cores=None)
    if cores:
        group.add_argument("--cores", type=at_least(1), help="CPU cores to use (default: all)")
    if precision:
        group.add_argument("--precision", choices=("float64", "float32"), help="default: float64")


def set_up_jax(options: argparse.Namespace) -> None:
    """Set the precision, and make a JAX device of each CPU core."""
    jax.config.update("jax_enable_x64", options.precision == "float64")
    preset = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get(
        "XLA_FLAGS", ""
    )
    if options.cores or not preset:
        with contextlib.suppress(RuntimeError):  # Called from a program that has started JAX.
            jax.config.update("jax_num_cpu_devices", options.cores or cores())


def progress_bar(total: int, description: str) -> tqdm:
    """A bar on standard error. It shows only on a terminal, and only if the work takes a while."""
    form = "{desc} {percentage:3.0f}%|{bar}| {elapsed} gone, about {remaining} to go"
    options = {"total": total, "desc": description, "smoothing": 0.05, "bar_format": form}
    return driver.progress_bar(None, **options)


@contextlib.contextmanager
def chatter_to_stderr() -> Iterator[None]:
    """What a user's code or a library prints would spoil the report on standard output."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
            jax.effects_barrier()
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def short(point: np.ndarray) -> str:
    """A point on one line."""
    return np.array2string(point, 200, 4, separator=", ", threshold=12)


def print_json(report: dict[str, Any]) -> None:
    """One object in strict JSON, which has null for NaN and infinity."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: finite(item) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return list(map(finite, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(finite({"format_version": 1, **report}), indent=1))
