"""Compile each entry point with XLA's GPU compiler for an H100, which need not be there.

Nothing runs, so this gives counts and no times. It fails if a program calls the host, has a matrix
product at reduced precision, or passes a limit of the table in docs/gpu.md. It needs the extra
[h100], which is best kept in an environment of its own.
"""

import argparse
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
from jax.experimental import topologies

from benchmarks.gpu_programs import PROGRAMS, Program
from benchmarks.timing import one_per_core, print_head, print_row

_PAGE = Path(__file__).parent.parent / "docs" / "gpu.md"
_H100 = """
platform_name: "CUDA"
device_description_str: "H100"
runtime_version { major: 13 minor: 2 }
dnn_version_info { major: 9 minor: 22 }
gpu_device_info {
  cuda_compute_capability { major: 9 minor: 0 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: 85000000000  memory_bandwidth: 3350000000000  l2_cache_size: 52428800
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
"""
_NO_KERNEL = ("parameter", "get-tuple-element", "tuple", "constant", "bitcast")
_CONTROL_FLOW = ("while", "conditional")


class Counts(NamedTuple):
    kernels: int  # In loops.
    waits: int  # The loops of unknown length and the branches, at which the host waits.
    megabytes: int  # Of working memory.


def _bodies(text: str) -> dict[str, list[tuple[str, str]]]:
    """The code and the line of each operation, for each computation of a compiled program."""
    bodies: dict[str, list[tuple[str, str]]] = {}
    for line in text.splitlines():
        if head := re.match(r"(ENTRY )?%([\w.\-]+) \(.*\{$", line):
            body = bodies.setdefault("entry" if head[1] else head[2], [])
        elif operation := re.match(r"\s+(?:ROOT )?%[\w.\-]+ = .*?[\]})] ([a-z\-]+)\(", line):
            body.append((operation[1], line))
    return bodies


def counts_of(program: jax.stages.Compiled) -> Counts:
    bodies = _bodies(program.as_text())

    def walk(name: str, in_loop: bool) -> Iterator[tuple[bool, bool]]:
        """For each operation, whether it is a kernel in a loop and whether the host waits."""
        for code, line in bodies[name]:
            is_kernel = code not in _NO_KERNEL + _CONTROL_FLOW
            yield is_kernel and in_loop, code in _CONTROL_FLOW and "known_trip_count" not in line
            if code in _CONTROL_FLOW:
                inner = re.findall(r"(?:body|_computations?)=(\{[^}]*|%[\w.\-]+)", line)
                for body in re.findall(r"%([\w.\-]+)", " ".join(inner)):
                    yield from walk(body, in_loop or code == "while")

    kernels, waits = map(sum, zip(*walk("entry", False), strict=True))
    return Counts(kernels, waits, round(program.memory_analysis().temp_size_in_bytes / 1e6))


def faults_of(module: str) -> list[str]:
    """What a GPU must not be asked to do, in the text of a lowered program."""
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", module)
    found = {
        "a callback to the host": re.search(r"custom_call @\w*callback|stablehlo\.send", module),
        "a product at reduced precision": any("HIGHEST" not in line for line in products),
    }
    return [fault for fault, is_there in found.items() if is_there]


def lowered(program: Program) -> jax.stages.Lowered:
    """The program for an H100, with the library planning for a GPU."""
    jax.devices()  # This registers the plugin.
    topology = topologies.get_topology_desc("h100", "cuda", target_config=_H100, topology="1x1x1")
    there = jax.NamedSharding(jax.sharding.Mesh(topology.devices, "one"), jax.P())
    with mock.patch("jax.default_backend", lambda: "gpu"), jax.enable_x64(False):
        array = jax.ShapeDtypeStruct(program.shape, "float32", sharding=there)
        return jax.jit(program.function).lower(array)


def _measured(name: str) -> tuple[Counts, list[str]]:
    program = lowered(PROGRAMS[name])
    return counts_of(program.compile({"xla_gpu_autotune_level": 0})), faults_of(program.as_text())


def limits() -> dict[str, Counts]:
    """The rows of the page's table."""
    rows = re.findall(r"^\| (.+?) \| (\d+) \| (\d+) \| ([\d,]+) \|", _PAGE.read_text(), re.M)
    return {name: Counts(*(int(cell.replace(",", "")) for cell in row)) for name, *row in rows}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="rows of the table (default: all)")
    names, most, failures = parser.parse_args().names or list(PROGRAMS), limits(), []
    if unknown := set(names) - PROGRAMS.keys():
        parser.error(f"There is no program {unknown.pop()!r}.")
    os.environ["JAX_PLATFORMS"] = "cpu"  # The workers must not look for a real GPU.
    print_head("Compiled for an H100: counts, not times", "program", *Counts._fields)
    jobs = [(name,) for name in names]
    for name, (counts, faults) in zip(names, one_per_core(_measured, jobs), strict=True):
        print_row(name, *counts)
        for field, count, limit in zip(Counts._fields, counts, most[name], strict=True):
            faults += [f"{count} {field}, where the limit is {limit}"] * (count > limit)
        failures += [f"{name} has {fault}." for fault in faults]
    sys.exit("\n".join(failures) or None)


if __name__ == "__main__":
    main()
