"""Finished trials on disk, so that an interrupted simulation can go on where it stopped."""

import hashlib
import io
import os
import re
import zipfile
import zlib
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np

from fareadj_jax.errors import InputError, Problem
from fareadj_jax.simulator.study import Scenario, Study
from fareadj_jax.simulator.trials import Trial, batch_edges

NAME = re.compile(r"trial-[0-9a-f]{32}-\d+\.npz(\.\d+)?")


def fingerprint(study: Study, scenario: Scenario) -> str:
    """Of everything that a scenario's trials depend on, so that a stale one is never taken up."""
    run = study.run
    plan = (_release(), scenario.program, run.seed, batch_edges(run), len(study.classes))
    digest = hashlib.sha256(repr(plan).encode())
    for array in (*jax.tree.leaves(scenario.world), study.fare, study.distance):
        digest.update(repr(array.shape).encode() + array.tobytes())
    return digest.hexdigest()[:32]


@cache
def _release() -> tuple[str, str]:
    return version("fareadj"), version("jax")


def packed(trial: Trial) -> bytes:
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **trial._asdict())
    return buffer.getvalue()


def unpacked(content: bytes) -> Trial:
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return Trial(*(arrays[name] for name in Trial._fields))


def load_trial(folder: Path, mark: str, number: int) -> Trial | None:
    """A file that is missing or damaged only costs the time to run the trial again."""
    try:
        return unpacked((folder / f"trial-{mark}-{number}.npz").read_bytes())
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
        return None


def save_trial(folder: Path, mark: str, number: int, trial: Trial) -> None:
    target = folder / f"trial-{mark}-{number}.npz"
    partial = target.with_name(f"{target.name}.{os.getpid()}")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(packed(trial))
        partial.replace(target)
    except OSError as error:
        fault = f"a finished trial cannot be kept ({error.strerror})"
        raise InputError(Problem(fault, "Free some space, or choose another folder", str(folder))) from error


def kept_trials(folder: Path) -> list[Path]:
    return [path for path in folder.glob("trial-*") if NAME.fullmatch(path.name)]


def clear_trials(folder: Path) -> None:
    """Remove our own files, and the folder if that empties it."""
    with suppress(OSError):
        for path in kept_trials(folder):
            path.unlink(missing_ok=True)
        folder.rmdir()
