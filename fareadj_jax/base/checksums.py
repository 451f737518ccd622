"""What a summary records of a file, to tell later whether it has changed."""

import zlib
from pathlib import Path

BLOCK_BYTES = 1 << 20

Checksum = dict[str, int]


def checksum(path: Path) -> Checksum:
    size, crc = 0, 0
    with path.open("rb") as file:
        while block := file.read(BLOCK_BYTES):
            size, crc = size + len(block), zlib.crc32(block, crc)
    return {"bytes": size, "crc32": crc}
