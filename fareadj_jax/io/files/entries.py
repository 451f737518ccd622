"""Files and folders, whether they lie on disk or in an archive."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.files.archives import HEAD_BYTES, Allowance, decompressed, is_packed, members
from fareadj_jax.io.files.filenames import README
from fareadj_jax.io.parsing.sheet import POLARS_ERRORS, unreadable

MAX_LAYERS = 4  # of packing, one inside another
HIDDEN = re.compile(r"[.~]|__MACOSX$|__pycache__$|(?i:thumbs\.db|desktop\.ini)$")


@dataclass(frozen=True)
class Entry:
    label: Path  # as messages name it, such as data.zip/legs.csv
    path: Path  # what holds it on disk
    data: bytes | None = None  # of a file that is in memory
    members: tuple["Entry", ...] | None = None  # of a folder in an archive
    layers: int = 0
    allowance: Allowance = field(default_factory=Allowance)

    @classmethod
    def at(cls, path: Path) -> "Entry":
        return cls(path, path)

    def __str__(self) -> str:
        return str(self.label)

    @property
    def name(self) -> str:
        return self.label.name

    @property
    def is_folder(self) -> bool:
        with self.reading():
            return self.members is not None or (self.data is None and self.path.is_dir())

    def children(self, *, hidden: bool = False) -> list["Entry"]:
        with self.reading():
            found = map(Entry.at, self.path.iterdir()) if self.members is None else self.members
            shown = [child for child in found if hidden or not HIDDEN.match(child.name)]
        return sorted(shown, key=lambda child: child.name)

    def head(self, size: int = HEAD_BYTES) -> bytes:
        """The first bytes, or none of what is not a plain file: looking into a pipe would empty it."""
        if self.data is not None or self.members is not None:
            return (self.data or b"")[:size]
        with self.reading():
            if not self.path.is_file():
                return b""
            with self.path.open("rb") as file:
                return file.read(size)

    def read(self) -> bytes:
        with self.reading():
            if self.data is None and self.path.is_char_device():
                raise InputError(InputProblem("this is a device", "Name a file", str(self)))
            return self.path.read_bytes() if self.data is None else self.data

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except (*POLARS_ERRORS, OSError) as error:
            raise unreadable(str(self), error) from error


def unpacked(entry: Entry) -> Entry:
    """What a compressed file or an archive holds. An archive of several files is a folder."""
    if entry.is_folder or ((head := entry.head()) and not is_packed(head)):
        return entry
    entry = replace(entry, data=(data := entry.read()))
    if entry.layers >= MAX_LAYERS:
        fault = f"the file is packed more than {MAX_LAYERS} times over"
        raise InputError(InputProblem(fault, "Unpack it first", str(entry)))
    inner = replace(entry, layers=entry.layers + 1)
    if (content := decompressed(str(entry), data, entry.allowance)) is not None:
        return unpacked(replace(inner, data=content))
    if (files := members(str(entry), data, entry.allowance)) is None:
        return entry
    inner = _folder(inner, [(_steps(name, entry), content) for name, content in files])
    # A folder named key=value is data, and any other lone folder only wraps the rest.
    while inner.is_folder and len(only := _without_notes(inner)) == 1 and "=" not in only[0].name:
        inner = only[0]
    return unpacked(inner)


def _without_notes(folder: Entry) -> list[Entry]:
    return [child for child in folder.children() if not README.match(child.name)]


def _steps(name: str, archive: Entry) -> list[str]:
    steps = [step for step in re.split(r"[/\\]", name) if step not in ("", ".", "..")]
    if not 0 < len(steps) < 100:
        raise InputError(InputProblem(f"{name[:40]!r} is not a usable name", "Unpack it first", str(archive)))
    return steps


def _folder(entry: Entry, files: list[tuple[list[str], bytes]]) -> Entry:
    own, nested = [], defaultdict(list)
    for (first, *rest), content in files:
        if rest:
            nested[first].append((rest, content))
        else:
            own.append(replace(entry, label=entry.label / first, data=content))
    own += [_folder(replace(entry, label=entry.label / name), inside) for name, inside in nested.items()]
    return replace(entry, data=None, members=tuple(own))
