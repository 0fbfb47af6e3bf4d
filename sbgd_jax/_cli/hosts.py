"""One experiment across several processes, which may be on several hosts."""

import argparse
from typing import Any

import jax

from sbgd_jax._cli.common import at_least


def add_options(parser: argparse.ArgumentParser) -> None:
    """The three cluster arguments."""
    group = parser.add_argument_group("several processes (run the same command in each)")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    group.add_argument("--processes", type=at_least(1), help="how many there are")
    group.add_argument("--process-id", type=at_least(0), help="which this is; process 0 prints")


def join(options: argparse.Namespace) -> list[Any] | None:
    """Join the cluster, if one is given, and return all its devices."""
    cluster = options.coordinator, options.processes, options.process_id
    if cluster == (None, None, None):
        return None
    if None in cluster or options.process_id >= options.processes:
        raise ValueError(
            "Give all of --coordinator, --processes and --process-id, with the id below the count."
        )
    host, _, port = options.coordinator.rpartition(":")
    if not host or not port.isdigit():
        raise ValueError(f"--coordinator must be HOST:PORT, got {options.coordinator!r}.")
    # Nothing is detected, and the coordinator listens on the given address, not on all of them.
    jax.distributed.initialize(
        *cluster,
        cluster_detection_method="deactivate",
        coordinator_bind_address=options.coordinator,
    )
    return jax.devices()
