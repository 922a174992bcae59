"""Read the command line, run the command, and turn what happens into an exit status."""

from __future__ import annotations

import argparse
import importlib
import os
import re
import signal
import sys
import threading
from collections.abc import Sequence
from typing import NoReturn

from napari_microprep._version import __version__
from napari_microprep.cli import declared
from napari_microprep.cli.command import Command
from napari_microprep.cli.terminal import allow_any_character, show_error, tell
from napari_microprep.engine.execution.job import EXPECTED_ERRORS, Cancelled, explain
from napari_microprep.engine.steps.declaration import ParameterError, did_you_mean
from napari_microprep.workflow.catalogue import look_up, problems

FAILED, WRONG_USAGE = 1, 2
_GENERAL = ("demo", "samples", "info", "view", "stitch", "run", "report", "map", "background")
"""Modules of this package, each with a COMMAND. A run imports only its own."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        show_error(f"{message} (see {self.prog} --help)")
        raise SystemExit(WRONG_USAGE)


def command_groups() -> dict[str, list[Command]]:
    """Every command, under the heading that the help gives it."""
    return {"commands": list(map(_general, _GENERAL)), **declared.command_groups()}


def parser_for(command: Command) -> argparse.ArgumentParser:
    """The arguments of one command. Flags cannot be shortened: a new one would break scripts."""
    parser = _Parser(
        f"microprep {command.name}",
        description=command.help,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    command.add_arguments(parser)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run ``microprep``. Returns 0 when done, 1 when something failed, 2 for wrong usage."""
    allow_any_character()
    words = list(sys.argv[1:] if arguments is None else arguments)
    if not words or words[0] in ("-h", "--help"):
        print(_overview(command_groups()), file=sys.stdout if words else sys.stderr)
        for problem in problems():
            tell(f"warning: {problem}")
        return 0 if words else WRONG_USAGE
    if words[0] == "--version":
        print(f"microprep {__version__}")
        return 0
    command = _find(words[0])
    if command is None:
        names = [command.name for group in command_groups().values() for command in group]
        hints = [did_you_mean(words[0], names), *problems()]
        show_error(f"unknown command {words[0]!r}; {'; '.join(hints)}")
        return WRONG_USAGE
    try:
        options = parser_for(command).parse_args(_with_negative_values_joined(words[1:]))
    except SystemExit as stop:
        return int(stop.code or 0)
    return _run(command, options)


def _with_negative_values_joined(words: list[str]) -> list[str]:
    """As ``--kernel=-1,0,1``: argparse would take all but a plain number for another flag."""
    joined: list[str] = []
    for word in words:
        if re.match(r"-\.?\d", word) and joined and re.fullmatch(r"--[a-z-]+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _general(name: str) -> Command:
    return importlib.import_module(f"napari_microprep.cli.{name}").COMMAND


def _find(word: str) -> Command | None:
    if word in _GENERAL:
        return _general(word)
    found = look_up(word.replace("-", "_"))
    return None if found is None else declared.command_of(found)


def _run(command: Command, options: argparse.Namespace) -> int:
    on_main_thread = threading.current_thread() is threading.main_thread()
    # Being terminated then tidies up as Ctrl+C does.
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler) if on_main_thread else None
    try:
        return command.run(options) or 0
    except ParameterError as error:
        show_error(str(error))
        return WRONG_USAGE
    except BrokenPipeError:  # the reader has enough, as with `| head`; the rest goes nowhere
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except FileExistsError as error:
        hint = "" if "overwrite" in str(error) else "; --overwrite replaces it"
        show_error(explain(error) + hint)
    except EXPECTED_ERRORS as error:
        show_error(explain(error))
    except (KeyboardInterrupt, Cancelled):
        show_error("cancelled; nothing unfinished was kept")
    finally:
        if earlier is not None:
            signal.signal(signal.SIGTERM, earlier)
    return FAILED


def _overview(groups: dict[str, list[Command]]) -> str:
    width = max(len(command.name) for group in groups.values() for command in group)
    lines = [
        "usage: microprep COMMAND ...",
        "",
        "Prepare microscope images of any size for measurement. For example:",
        "  microprep delineate in.tif out.tif --threshold 40",
    ]
    for heading, group in groups.items():
        lines += ["", f"{heading}:"]
        lines += [f"  {c.name:<{width}}  {c.help.splitlines()[0]}" for c in group]
    return "\n".join([*lines, "", "microprep COMMAND --help lists a command's options."])
