"""The entry point: run a command, and turn whatever stops it into one message and an exit code."""

import gc
import json
import logging
import os
import shutil
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from kronflow.cli.commands import app
from kronflow.model.errors import KronflowError, internal_error_words
from kronflow.model.wording import flags_spelled

_BAD_INPUT, _INTERNAL_ERROR, _INTERRUPTED, _CLOSED_PIPE = 2, 70, 130, 141


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # pandapower's warnings about its own internals are of no use on a command line.
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="pandapower")
    # Importing pandapower creates a million long-lived objects. Scanning them for garbage during
    # the run and again at exit would take a quarter of a small run's time.
    gc.set_threshold(100_000)
    code = run(sys.argv[1:])
    gc.freeze()
    sys.exit(code)


def run(arguments: Sequence[str]) -> int:
    """Run one command line, and return its exit code."""
    try:
        with flags_spelled():
            code = _invoke(list(arguments))
        sys.stdout.flush()
    except OSError as error:
        # Without this, Python fails again as it flushes on the way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        _print_error(f"The output could not be written: {error.strerror or error}.")
        return _CLOSED_PIPE if isinstance(error, BrokenPipeError) else _BAD_INPUT
    return code


def _invoke(arguments: list[str]) -> int:
    import typer.main

    failure: dict[str, Any]
    try:
        command = typer.main.get_command(app)
        with command.make_context("kronflow", list(arguments)) as context:
            return int(command.invoke(context) or 0)
    except typer.Exit as done:
        return done.exit_code
    except KronflowError as error:
        failure, code = error.to_dict(), error.exit_code
    except KeyboardInterrupt:
        failure, code = {"status": "interrupted", "error": "Interrupted."}, _INTERRUPTED
    except MemoryError:
        words = "Out of memory. Try a smaller case."
        failure, code = {"status": "error", "error": words}, _BAD_INPUT
    except OSError:
        raise
    except Exception as error:
        if hasattr(error, "format_message"):  # A usage error, from Typer or from Click.
            words = f"{error.format_message()} See kronflow --help."
            failure, code = {"status": "bad_input", "error": words}, _BAD_INPUT
        elif os.environ.get("KRONFLOW_DEBUG"):
            raise
        else:
            failure, code = (
                {"status": "error", "error": internal_error_words(error)},
                _INTERNAL_ERROR,
            )
    _print_error(failure["error"])
    if "--json" in arguments:
        print(json.dumps(failure))
    return code


def _print_error(message: str) -> None:
    from kronflow.model.display import printable
    from kronflow.model.text_table import wrap_words

    lines = [printable(line) for line in f"kronflow: {message}".split("\n")]
    with suppress(OSError):
        if sys.stderr.isatty():  # The terminal itself would break lines in the middle of words.
            width = shutil.get_terminal_size().columns
            lines = [part for line in lines for part in wrap_words(line, width, "", "  ")]
        print("\n".join(lines), file=sys.stderr)
