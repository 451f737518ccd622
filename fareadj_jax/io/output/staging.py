"""Changing a folder's files all together, in a way that the next run can undo after a kill.

New files are written to `new` in a hidden folder. A journal then lists them, the files that they replace
move to `old`, and the new ones move into place. The change is complete when `new` is empty.
"""

import json
import logging
import os
import re
import shutil
import stat
import sys
import time
import uuid
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from fareadj_jax.base.checksums import Checksum, checksum
from fareadj_jax.io.output.folder_lock import folder_lock

STAGING = re.compile(r"\.fareadj-[0-9a-f]{32}")
# Version 0.1.0 stages with no lock and no journal, under a name that a user could choose too.
UNLOCKED_STAGING = re.compile(r"\.fareadj-[a-z0-9_]{8}")
STAGED_FILE = re.compile(r"[a-z_]+\.(csv|parquet|xlsx)|report\.html|summary\.json|tmp[a-z0-9_]{8}")
ABANDONED_AFTER = 600  # seconds without a write, where no lock can tell
KEPT = "replaced"

log = logging.getLogger(__name__)


def is_plain_file(path: Path) -> bool:
    return not path.is_symlink() and path.is_file()


def is_unchanged(path: Path, recorded: object) -> bool:
    if not isinstance(recorded, dict) or not is_plain_file(path):
        return False
    return path.stat().st_size == recorded.get("bytes") and checksum(path) == recorded


class Staging:
    """One run's hidden folder. `kept` takes the replaced files that must outlast the change."""

    def __init__(self, root: Path) -> None:
        self.root, self.folder, self.journal = root, root.parent, root / "journal.json"
        self.new, self.old, self.kept = root / "new", root / "old", root / "kept"

    def swap(
        self, arriving: Mapping[str, Checksum], leaving: Sequence[str] = (), keep: Collection[str] = ()
    ) -> None:
        """Move files out and then in, each in the order given. `arriving` has every file in `new`."""
        self.old.mkdir()
        self.kept.mkdir()
        self.journal.write_text(json.dumps({"arriving": arriving, "leaving": leaving}), encoding="utf-8")
        for name in leaving:
            (self.folder / name).replace((self.kept if name in keep else self.old) / name)
        for name in arriving:
            (self.new / name).replace(self.folder / name)

    def settle(self) -> None:
        """Undo an incomplete change, and remove the hidden folder. This too may be killed and run again."""
        if self.journal.exists():
            if any(self.new.iterdir()):
                self._undo()
            self._hand_back_kept()
            self.journal.unlink()  # first, as a half-removed folder would read as a half-made change
        shutil.rmtree(self.root, ignore_errors=True)

    def _undo(self) -> None:
        try:
            journal = json.loads(self.journal.read_text(encoding="utf-8"))
        except ValueError:  # cut short, and so before the first move
            journal = {"arriving": {}, "leaving": []}
        for path in sorted(self.folder.iterdir()):
            has_arrived = path.name in journal["arriving"] and not (self.new / path.name).exists()
            if has_arrived and is_unchanged(path, journal["arriving"][path.name]):
                path.replace(self.new / path.name)
        order = {name: place for place, name in enumerate(journal["leaving"])}
        moved_out = [*self.old.glob("*"), *self.kept.glob("*")]
        for path in sorted(moved_out, key=lambda path: order.get(path.name, 0), reverse=True):
            is_taken = os.path.lexists(self.folder / path.name)
            path.replace((self.kept if is_taken else self.folder) / path.name)

    def _hand_back_kept(self) -> None:
        if names := sorted(path.name for path in self.kept.glob("*")):
            places = (self.folder / (KEPT if k == 1 else f"{KEPT}-{k}") for k in count(1))
            place = next(place for place in places if not os.path.lexists(place))
            self.kept.rename(place)
            log.warning("Moved the earlier %s to %s, in case you need them.", ", ".join(names), place)


@contextmanager
def sole_use(folder: Path) -> Iterator[None]:
    """Keep other runs out of the folder, and first put right what killed ones left."""
    with folder_lock(folder) as locked:
        for path in sorted(folder.glob(".fareadj-*")):
            if path.is_symlink() or not path.is_dir() or not os.access(path, os.R_OK | os.W_OK):
                continue
            if STAGING.fullmatch(path.name) and (locked or _is_abandoned(path)):
                Staging(path).settle()
            elif UNLOCKED_STAGING.fullmatch(path.name):
                _clear_unlocked(path)
        yield


@contextmanager
def staged(folder: Path) -> Iterator[Staging]:
    """Use this inside `sole_use`."""
    staging = Staging(folder / f".fareadj-{uuid.uuid4().hex}")
    try:
        staging.new.mkdir(parents=True)
        yield staging
    finally:
        staging.settle()


def _is_abandoned(root: Path) -> bool:
    last_write = max(path.lstat().st_mtime for path in (root, *root.rglob("*")))
    return time.time() - last_write > ABANDONED_AFTER


def _clear_unlocked(root: Path) -> None:
    old = root / "old"
    is_private = sys.platform == "win32" or stat.S_IMODE(root.stat().st_mode) & 0o777 == 0o700
    files = (path for path in root.iterdir() if path != old)
    if not is_private or not all(STAGED_FILE.fullmatch(path.name) and is_plain_file(path) for path in files):
        return
    if any(old.glob("*")):
        log.warning("A killed run left earlier results in %s. Take what you need, and delete %s.", old, root)
    elif _is_abandoned(root):
        shutil.rmtree(root, ignore_errors=True)
