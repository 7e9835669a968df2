"""What a command says: JSON on stdout for programs, and text on stderr for people."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from datetime import timedelta
from time import monotonic
from typing import IO, Any

import orjson
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Column
from rich.text import Text

from cobre_core import Problem

_LOG_EVERY_SECONDS = 5.0
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
Update = Callable[[int, float | None, str], None]
"""Takes the steps done, the seconds left if known, and a status."""


def _silence(stream: IO[str]) -> None:
    """A reader that went away must not cost the run its results."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class _Console(Console):
    def on_broken_pipe(self) -> None:
        _silence(sys.stderr)


class Reporter:
    """Of several ranks, only the one that `speaks` says anything."""

    def __init__(self, command: str, output_format: str, quiet: bool, under_mpi: bool) -> None:
        if output_format == "auto":
            output_format = "human" if sys.stdout.isatty() or under_mpi else "json-lines"
        self.command, self.format, self.quiet, self.speaks = command, output_format, quiet, True
        self._warnings: list[Problem] = []
        self._console = _Console(stderr=True, highlight=False, markup=False, emoji=False)

    def event(self, type_: str, **fields: Any) -> None:
        """Print one line of JSON."""
        if self.speaks and (
            self.format == "json-lines" or (self.format, type_) == ("json", "result")
        ):
            line = orjson.dumps(
                _printable({"type": type_, **fields}), option=orjson.OPT_SERIALIZE_NUMPY
            )
            try:
                sys.stdout.buffer.write(line + b"\n")
                sys.stdout.flush()
            except OSError:
                _silence(sys.stdout)

    def say(self, text: str, style: str = "", *, always: bool = False, label: str = "") -> None:
        """Print text for people; names in it are never read as markup or as terminal codes."""
        if self.speaks and (always or not self.quiet):
            shown = _CONTROL_CHARACTERS.sub("?", _printable(text))
            self._console.print(
                Text.assemble((label, style), (shown, "" if label else style)), soft_wrap=True
            )

    def table(self, title: str, rows: Mapping[str, str]) -> None:
        """Print a heading, and labelled values under it."""
        width = max(map(len, rows))
        self.say(title, "bold")
        self.say("\n".join(f"  {label:<{width}}  {value}" for label, value in rows.items()))

    def grid(self, title: str, header: list[str], rows: list[list[str]]) -> None:
        """Print a heading, and columns under it. Those of numbers keep to the right."""
        columns = []
        for heading, *cells in zip(header, *rows):
            width = max(map(len, [heading, *cells]))
            pad = str.rjust if heading else str.ljust
            columns.append([pad(cell, width) for cell in (heading, *cells)])
        self.say(title, "bold")
        self.say("\n".join(f"  {'  '.join(line)}".rstrip() for line in zip(*columns)))

    def warn(self, warning: Problem) -> None:
        """Report a warning now, and again in the result."""
        self._warnings.append(warning)
        self.event("warning", **asdict(warning))
        self.say(
            " ".join(filter(None, (warning.message, warning.suggestion))),
            "yellow",
            label="warning: ",
        )

    def finish(self, exit_code: int, errors: tuple[Problem, ...], data: Mapping[str, Any]) -> None:
        """Report the errors and the result."""
        for error in errors:
            text = "\n".join(filter(None, (error.message, error.suggestion))).replace(
                "\n", "\n       "
            )
            self.say(text, "bold red", always=True, label="error: ")
        self.event(
            "result",
            command=self.command,
            success=exit_code == 0,
            exit_code=exit_code,
            errors=[asdict(error) for error in errors],
            warnings=[asdict(w) for w in self._warnings],
            data=data,
        )

    @contextmanager
    def progress(self, title: str, total: int | None) -> Iterator[Update]:
        """A bar in a terminal; in a log, a plain line every few seconds."""
        of_total, last_line = f"/{total}" if total else "", -_LOG_EVERY_SECONDS

        def describe(done: int, seconds_left: float | None, status: str) -> list[str]:
            left = "" if seconds_left is None else f"{timedelta(seconds=round(seconds_left))} left"
            return [f"{title} {done}{of_total}", "  ".join(filter(None, (left, status)))]

        def log(done: int, seconds_left: float | None, status: str) -> None:
            nonlocal last_line
            if monotonic() - last_line >= _LOG_EVERY_SECONDS or done == total:
                last_line = monotonic()
                self.say("  ".join(describe(done, seconds_left, status)).rstrip())

        if (
            self.quiet
            or not self.speaks
            or not self._console.is_terminal
            or self._console.is_dumb_terminal
        ):
            yield log
            return
        bar = [BarColumn(bar_width=20)] if self._console.width >= 100 else []
        text = TextColumn("{task.fields[status]}", markup=False, table_column=Column(no_wrap=False))
        columns = [TextColumn("{task.description}", markup=False), *bar, text]
        with Progress(
            *columns, console=self._console, redirect_stdout=False, refresh_per_second=4
        ) as display:
            task = display.add_task(title, total=total, status="")

            def draw(done: int, seconds_left: float | None, status: str) -> None:
                heading, rest = describe(done, seconds_left, status)
                rest = rest.replace("  ", "\n") if self._console.width < 80 else rest
                display.update(task, completed=done, description=heading, status=rest)

            yield draw


def _printable(value: Any) -> Any:
    """Replace what a path in another encoding leaves in text, which JSON cannot hold."""
    if isinstance(value, str):
        return value.encode(errors="replace").decode()
    if isinstance(value, Mapping):
        return {key: _printable(item) for key, item in value.items()}
    return [_printable(item) for item in value] if isinstance(value, list | tuple) else value
