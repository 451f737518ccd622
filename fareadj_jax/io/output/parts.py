"""A result too long to hold in memory, which waits on disk part by part until it is written."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import polars as pl

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.parsing.sheet import reason_for

_spool: ContextVar[Path | None] = ContextVar("spool", default=None)


@contextmanager
def spooling() -> Iterator[None]:
    """Keep the `Parts` that are made inside this in a temporary folder. They end with it."""
    with tempfile.TemporaryDirectory(prefix="fareadj-") as folder:
        token = _spool.set(Path(folder))
        try:
            yield
        finally:
            _spool.reset(token)


class Parts:
    """The rows of one table. Outside `spooling` they stay in memory."""

    def __init__(self) -> None:
        spool = _spool.get()
        self._folder = None if spool is None else Path(tempfile.mkdtemp(dir=spool))
        self._parts: list[pl.LazyFrame] = []
        self._rows = 0

    @property
    def is_spooled(self) -> bool:
        return self._folder is not None

    def append(self, part: pl.DataFrame) -> None:
        self._rows += len(part)
        if self._folder is None:
            self._parts.append(part.lazy())
            return
        file = self._folder / str(len(self._parts))
        try:
            part.write_ipc(file, compression="lz4")
        except (OSError, pl.exceptions.PolarsError) as error:
            fault = f"results cannot be kept here until they are written ({reason_for(error)})"
            remedy = "Free some space, or set TMPDIR to another folder"
            raise InputError(InputProblem(fault, remedy, str(self._folder.parent))) from error
        self._parts.append(pl.scan_ipc(file, glob=False))

    def __len__(self) -> int:
        return self._rows

    def __iter__(self) -> Iterator[pl.DataFrame]:
        return (part.collect() for part in self._parts)

    def lazy(self) -> pl.LazyFrame:
        return pl.concat(self._parts, parallel=False)
