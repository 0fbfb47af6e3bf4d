"""The entry point."""

import os
import sys
from collections.abc import Sequence

from sbgd_jax._cli import figures, minimize, reproduce, trials
from sbgd_jax._cli.common import Parser
from sbgd_jax._problem.numpy.calls import own_traceback
from sbgd_jax._runtime.programs import is_compiling
from sbgd_jax._swarm.ask_tell import TRACING_A_METHOD
from sbgd_jax._version import __version__

_COMMANDS = {"trials": trials, "minimize": minimize, "reproduce": reproduce, "figures": figures}


def new_parser() -> Parser:
    """With all the commands and their options."""
    parser = Parser(prog="sbgd", description="Swarm-based gradient descent in JAX.")
    parser.add_argument("--version", action="version", version=f"sbgd-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        command.add_argument("--debug", action="store_true", help="show the traceback of an error")
        module.add_options(command)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    options = new_parser().parse_args(arguments)
    try:
        _COMMANDS[options.command].run(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("sbgd: interrupted", file=sys.stderr, flush=True)
        if is_compiling():
            os._exit(130)
        return 130
    except BrokenPipeError:  # The reader, such as head, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:  # A user's objective can raise anything.
        if options.debug:
            raise
        print(own_traceback(error), end="", file=sys.stderr)
        plain = isinstance(error, ValueError | TypeError | OSError | ImportError)
        cause = "" if plain else f"{type(error).__name__}: "
        first_line = next(iter(str(error).splitlines()), "")
        print(f"sbgd {options.command}: error: {cause}{first_line}", file=sys.stderr)
        for note in getattr(error, "__notes__", ()):
            if note.startswith(TRACING_A_METHOD):
                print(f"{note} --debug shows the line.", file=sys.stderr)
        return 1
    return 0
