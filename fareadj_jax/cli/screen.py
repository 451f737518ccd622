"""What the commands show: results on standard output, and everything else on standard error."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

SECONDS_BETWEEN_LINES = 10


def say(text: str = "") -> None:
    _print(text, sys.stdout)


def warn(text: str) -> None:
    _print(text, sys.stderr)


def _print(text: str, stream: TextIO) -> None:
    # Names come from users' files, and a control character in one must not drive the terminal.
    safe = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
    encoding = stream.encoding or "utf-8"
    print(safe.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def note(notices: Iterable[str]) -> None:
    for notice in notices:
        warn(f"note: {notice}")


def figure(number: float | None, form: str = "{:,.2f}") -> str:
    return "" if number is None else form.format(number)


def say_table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> None:
    """The first columns are text and the rest are numbers."""
    lines = [header, *rows]
    widths = [max(len(line[k]) for line in lines) for k in range(len(header))]
    for line in lines:
        cells = (
            cell.ljust(widths[k]) if k < text_columns else cell.rjust(widths[k])
            for k, cell in enumerate(line)
        )
        say(("  " + "  ".join(cells)).rstrip())


def say_written(files: Sequence[Path]) -> None:
    say()
    if files:
        say(f"Wrote to {files[0].parent}: {', '.join(file.name for file in files)}")
    else:
        say("Nothing was written. Add --out DIR to keep the tables.")


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note([record.getMessage()])


@contextmanager
def logged_as_notes() -> Iterator[None]:
    """Show what the package logs, such as what it finds in an output folder."""
    logger, handler = logging.getLogger("fareadj_jax"), _Notes()
    logger.addHandler(handler)
    propagates, logger.propagate = logger.propagate, False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.propagate = propagates


@contextmanager
def working() -> Iterator[None]:
    """Set JAX up for a command, and show its notes and, on a terminal, the progress of its stages."""
    from fareadj_jax.runtime.cache import use_cache

    use_cache()
    with logged_as_notes(), _progress_bar():
        yield


class _ProgressLines:
    """For the log of a nightly run: how far the dates of a schedule have got, now and then."""

    def __init__(self) -> None:
        self.last = time.monotonic()

    def __call__(self, stage: str, share: float) -> None:
        if stage.endswith(" dates") and share < 1 and time.monotonic() - self.last >= SECONDS_BETWEEN_LINES:
            self.last = time.monotonic()
            warn(f"progress: {stage}, {min(share, 0.99):.0%} done")


@contextmanager
def _progress_bar() -> Iterator[None]:
    from fareadj_jax.runtime.threads import progress

    if not sys.stderr.isatty():
        token = progress.set(_ProgressLines())
        try:
            yield
        finally:
            progress.reset(token)
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Reading", total=None)

        def show(stage: str, share: float) -> None:
            # A stage that has ended is followed by work of unknown length, so the bar goes back to pulsing.
            bar.tasks[0].total = 1 if share < 1 else None
            bar.update(task, description=stage if share < 1 else "Working", completed=min(share, 0.99))

        token = progress.set(show)
        try:
            yield
        finally:
            progress.reset(token)
