"""Watching a long eager call, and interrupting it."""

import sys
from typing import Any

from tqdm import tqdm

_DELAY = 2  # Seconds before a bar shows.


class Interrupted(KeyboardInterrupt):
    """Raised on Ctrl-C in an eager call.

    Attributes:
        result: The best so far, with status `STOPPED`, or the trials of an experiment that come
            before the first unfinished one. None if no swarm had begun.
    """

    def __init__(self, result: Any) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        return "what was found so far is in this exception's .result"


def progress_bar(progress: bool | None, **options: Any) -> tqdm:
    """A bar on standard error. With `progress=None` it shows on a terminal or in a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if progress is None else progress
    return tqdm(
        disable=not shown, delay=0 if progress else _DELAY, leave=False, miniters=0, **options
    )
