"""Compressed files and archives, known by their content and unpacked in memory."""

import bz2
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.parsing.sheet import reason_for

MAX_UNPACKED_BYTES = 1 << 30
CHUNK_BYTES = 1 << 16
HEAD_BYTES = 512  # enough to tell every format
STREAMS: dict[bytes, Callable[[], Any]] = {
    rb"\x1f\x8b": lambda: zlib.decompressobj(wbits=31),
    rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)": bz2.BZ2Decompressor,
    rb"\xfd7zXZ\0": lzma.LZMADecompressor,
}
ZIP, TAR = rb"PK(?:\x03\x04|\x05\x06)", rb"(?s).{257}ustar(?:\0|  \0)"
WORKBOOK_PART = "xl/workbook.xml"
# Office documents are zip files too.
DOCUMENT_PARTS = {"[Content_Types].xml", "mimetype", "Index/Document.iwa"}
DAMAGE = (
    *(zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError),
    *(OSError, EOFError, RuntimeError, ValueError, OverflowError),
)


@dataclass
class Allowance:
    """What one file may still unpack to, over all its members and layers."""

    used: int = 0

    @property
    def left(self) -> int:
        return MAX_UNPACKED_BYTES - self.used

    def spend(self, size: int, name: str) -> None:
        self.used += size
        if self.left < 0:
            fault = f"the file unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes"
            raise InputError(InputProblem(fault, "Unpack it first", name))


def is_packed(head: bytes) -> bool:
    return any(re.match(mark, head) for mark in (*STREAMS, ZIP, TAR))


def decompressed(name: str, data: bytes, allowance: Allowance) -> bytes | None:
    """The content of a gzip, bzip2 or xz file, or None if it is none of these."""
    start = next((start for mark, start in STREAMS.items() if re.match(mark, data)), None)
    if start is None:
        return None
    # Python's file classes take a damaged second stream for padding, and would drop its rows.
    source, content, stream = io.BytesIO(data), io.BytesIO(), start()
    with _guarded(name):
        while chunk := (stream.eof and stream.unused_data) or source.read(CHUNK_BYTES):
            while stream.eof and chunk and not (chunk := chunk.lstrip(b"\0")):
                chunk = source.read(CHUNK_BYTES)
            if not chunk:
                break
            stream = start() if stream.eof else stream
            allowance.spend(content.write(stream.decompress(chunk, allowance.left + 1)), name)
        if not stream.eof:
            raise EOFError("it ends too soon")
    return content.getvalue()


def members(name: str, data: bytes, allowance: Allowance) -> list[tuple[str, bytes]] | None:
    """The name and content of each file in a zip or tar archive, or None if it is neither."""
    with _guarded(name):
        if re.match(ZIP, data):
            return _zip_members(name, zipfile.ZipFile(io.BytesIO(data)), allowance)
        if re.match(TAR, data):
            return list(_tar_members(name, data, allowance))
    return None


def _zip_members(name: str, archive: zipfile.ZipFile, allowance: Allowance) -> list[tuple[str, bytes]] | None:
    if WORKBOOK_PART in archive.namelist():
        return None
    if DOCUMENT_PARTS & set(archive.namelist()):
        raise InputError(InputProblem("this is not an xlsx workbook", "Save it as xlsx or CSV", name))
    files = [member for member in archive.infolist() if not member.filename.endswith(("/", "\\"))]
    if any(member.flag_bits & 1 for member in files):
        raise InputError(InputProblem("the archive has a password", "Unpack it first", name))
    allowance.spend(sum(member.file_size for member in files), name)
    found = []
    for member in files:
        with archive.open(member) as file:
            found.append((member.filename, file.read(member.file_size + 1)))
    return found


def _tar_members(name: str, data: bytes, allowance: Allowance) -> Iterator[tuple[str, bytes]]:
    with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
        for member in archive:
            if member.isfile() and (file := archive.extractfile(member)):
                allowance.spend(member.size, name)
                yield member.name, file.read()
            elif not member.isdir():
                fault = f"{member.name} is a link, and not a file"
                raise InputError(InputProblem(fault, "Unpack the archive first", name))
        # The library stops without a word at a damaged or missing header.
        if not (rest := data[archive.offset :]) or rest.strip(b"\0"):
            raise EOFError("it ends too soon")


@contextmanager
def _guarded(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except NotImplementedError as error:
        raise InputError(InputProblem(f"it cannot be unpacked ({error})", "Unpack it first", name)) from error
    except DAMAGE as error:
        fault = f"the file is damaged, and cannot be unpacked ({reason_for(error)})"
        raise InputError(InputProblem(fault, "Copy or save it again", name)) from error
