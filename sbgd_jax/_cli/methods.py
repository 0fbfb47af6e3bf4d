"""The methods that `sbgd trials --method` names, with their settings."""

import argparse
import re
from typing import Any, NamedTuple

from sbgd_jax._cli import common, objective
from sbgd_jax._experiments import named
from sbgd_jax._swarm.method import HOW_TO_DECLARE, Method
from sbgd_jax._swarm.methods.sbgd import SBGD

_CHOICES = {**SBGD.choices(), "direction": ("gradient", "random")}
_SETTINGS = [*SBGD.numbers(), "learning_rate", *_CHOICES, "respawn"]


class Entry(NamedTuple):
    """A method as the command line gives it."""

    method: Method
    settings: dict[str, Any]  # Those that were given.
    n_agents: int


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "methods (each setting applies to those that have it)"
    ).add_argument
    add(
        "--method",
        nargs="+",
        action="extend",
        metavar="NAME[:SETTING=VALUE,...]",
        help=f"any of {', '.join(named.METHODS)}, another algorithm of evosax, or file.py:Class "
        "for a method of your own, as in: sbgd:p=2 adam mine.py:Mine:rate=0.5. "
        "Each also has the setting agents (default: sbgd)",
    )
    for name in SBGD.numbers():
        add(_flag(name), type=float, help=f"default: {getattr(SBGD, name):g}")
    add("--learning-rate", type=float, help=f"default: {named.DEFAULT_LEARNING_RATE}")
    for name, choices in _CHOICES.items():
        add(_flag(name), choices=choices, help=f"default: {choices[0]}")
    add("--respawn", action="store_const", const=True, help="redraw eliminated agents")


def _value(name: str, text: str, default: object) -> Any:
    """A setting from its text, of the type that its default has."""
    if isinstance(default, str):
        return text
    try:
        if isinstance(default, bool):
            return {"true": True, "false": False}[text]
        return int(text) if isinstance(default, int) else float(text)
    except (KeyError, ValueError):
        wanted = {bool: "true or false", int: "a whole number"}.get(type(default), "a number")
        raise ValueError(f"{name} must be {wanted}, got {text!r}.") from None


def _kind(label: str) -> tuple[str, str | type[Method], str]:
    """The name in a label, what it stands for, and the text of its settings."""
    if not (own := re.fullmatch(r"(.+\.py):(\w+):?(.*)", label)):
        name, _, rest = label.partition(":")
        name = name.lower().replace("-", "_")
        return name, name, rest
    with common.chatter_to_stderr():
        kind = objective.names_in(own[1]).get(own[2])
    if not (isinstance(kind, type) and issubclass(kind, Method)):
        raise ValueError(f"{own[1]} defines no subclass of sbgd.Method that is called {own[2]!r}.")
    return own[2], kind, own[3]


def chosen(options: argparse.Namespace) -> dict[str, Entry]:
    """Each method under the label that the user typed."""
    shared = {name: vars(options)[name] for name in _SETTINGS if vars(options)[name] is not None}
    methods = {}
    for label in options.method or ["sbgd"]:
        name, kind, rest = _kind(label)
        known = named.defaults(kind) | {"agents": options.agents}
        settings = {setting: value for setting, value in shared.items() if setting in known}
        for pair in filter(None, rest.split(",")):
            setting, _, text = pair.partition("=")
            setting = setting.replace("-", "_")
            if setting not in known:
                hint = f" {HOW_TO_DECLARE}" * (kind != name)
                raise ValueError(
                    f"{name} has no setting {setting!r}; it has {', '.join(known)}.{hint}"
                )
            settings[setting] = _value(setting, text, known[setting])
        methods[label] = Entry(
            named.method(kind, settings), settings, settings.get("agents", options.agents)
        )
    for setting in shared:
        if not any(setting in entry.settings for entry in methods.values()):
            raise ValueError(f"{_flag(setting)} is not a setting of {' or '.join(methods)}.")
    return methods
