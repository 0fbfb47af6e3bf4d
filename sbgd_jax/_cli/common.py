"""What the commands share: parsing, JAX's set-up, progress and output."""

import argparse
import contextlib
import csv
import gc
import json
import math
import os
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import jax
import numpy as np
import platformdirs
from tqdm import tqdm

from sbgd_jax._runtime import driver
from sbgd_jax._runtime.devices import cores

_MOST_CACHED_BYTES = 500_000_000
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_FORMAT = {"format_version": 1}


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
    """--seed, --cores, --precision and --no-cache."""
    group = parser.add_argument_group("run")
    group.add_argument("--seed", type=at_least(0), default=0, help="random seed (default: 0)")
    parser.set_defaults(precision="float64", cores=None)
    if cores:
        group.add_argument("--cores", type=at_least(1), help="CPU cores to use (default: all)")
    if precision:
        group.add_argument("--precision", choices=("float64", "float32"), help="default: float64")
    group.add_argument(
        "--no-cache", action="store_true", help="do not keep compiled programs for the next run"
    )


def set_up_jax(options: argparse.Namespace) -> None:
    """Set the precision and the cache, and make a JAX device of each CPU core."""
    # Tracing makes millions of objects, and each full collection would walk all of JAX's again.
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    if not options.debug:  # Noting the source line of each operation slows every run.
        jax.config.update("jax_traceback_in_locations_limit", 0)
    if options.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        _keep_programs()
    jax.config.update("jax_enable_x64", options.precision == "float64")
    preset = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get(
        "XLA_FLAGS", ""
    )
    if options.cores or not preset:
        with contextlib.suppress(RuntimeError):  # Called from a program that has started JAX.
            jax.config.update("jax_num_cpu_devices", options.cores or cores())


def _keep_programs() -> None:
    """Turn on JAX's persistent cache, unless the user has set it up or has turned it off."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    folder = platformdirs.user_cache_path("sbgd-jax", appauthor=False)
    with contextlib.suppress(OSError):  # Without a folder, the command only takes longer.
        folder.mkdir(0o700, parents=True, exist_ok=True)  # Whoever can write there can run code.
    if folder.is_dir() and os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _MOST_CACHED_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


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

    print(json.dumps(finite(_FORMAT | report), indent=1))


def print_csv(rows: list[dict[str, Any]]) -> None:
    """A header and the rows, which all have the same keys."""
    writer = csv.DictWriter(sys.stdout, [*rows[0], *_FORMAT], lineterminator="\n")
    writer.writeheader()
    writer.writerows(row | _FORMAT for row in rows)
