"""Standard streams that may be closed or full. A command finishes its work, and only then says so."""

import errno
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO, cast


class OutputLost(OSError):
    """Standard output did not take what the command printed."""


class _Forgiving:
    """A stream that remembers its first failure, and drops what is written after that."""

    def __init__(self, stream: TextIO | None) -> None:
        self._is_closed = stream is None or stream.closed
        self._stream = io.StringIO() if stream is None or stream.closed else stream
        self.failure: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        if self._is_closed and text:
            self.failure = OSError(errno.EBADF, "It is closed")
        if not self.failure:
            with self._watched():
                self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._watched():
            self._stream.flush()

    @contextmanager
    def _watched(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = self.failure or error
            # Python flushes once more as it exits, and would then fail again with the status 120.
            with suppress(OSError), open(os.devnull, "wb") as null:  # noqa: PTH123 (a device)
                os.dup2(null.fileno(), self._stream.fileno())


def fill_closed_descriptors() -> None:
    """Otherwise a result file could take the number of a stream, and receive what native code prints."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)


@contextmanager
def forgiving_stderr() -> Iterator[None]:
    """Its failure has nowhere to be told, and leaves the exit status as it is."""
    with redirect_stderr(cast(TextIO, _Forgiving(sys.stderr))) as stream:
        try:
            yield
        finally:
            stream.flush()


@contextmanager
def forgiving_stdout() -> Iterator[None]:
    """Raise `OutputLost` at the end, if anything was."""
    stream = _Forgiving(sys.stdout)
    with redirect_stdout(cast(TextIO, stream)):
        try:
            yield
        finally:
            stream.flush()
    if stream.failure:
        raise OutputLost(stream.failure.errno, stream.failure.strerror)
