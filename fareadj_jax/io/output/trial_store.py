"""Finished trials on disk, so that an interrupted simulation can go on where it stopped."""

import hashlib
import io
import json
import os
import re
import zipfile
import zlib
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.simulation.carriers.study import Scenario, Study
from fareadj_jax.simulation.carriers.trials import Trial, batch_edges

NAME = re.compile(r"trial-(?P<mark>[0-9a-f]{32})-(?P<number>\d+)\.npz(?P<partial>\.\d+)?")
CLAIM_NAME = re.compile(r"wanted-[0-9a-f]{32}\.json")


@dataclass(frozen=True)
class Claim:
    """The trials that a run needs. It is saved beside them, so that a smaller run does not clear them."""

    marks: list[str]
    trials: int
    history: bool

    def wants(self, file: Path) -> bool:
        name = NAME.fullmatch(file.name)
        return name is not None and name["mark"] in self.marks and int(name["number"]) < self.trials

    def covers(self, other: "Claim") -> bool:
        has_scenarios = set(other.marks) <= set(self.marks)
        return has_scenarios and other.trials <= self.trials and other.history <= self.history


def fingerprint(study: Study, scenario: Scenario) -> str:
    """Of everything that a scenario's trials depend on, so that a stale one is never taken up."""
    run = study.run
    plan = (_release(), scenario.program, run.seed, batch_edges(run), len(study.classes), study.denied_cost)
    digest = hashlib.sha256(repr(plan).encode())
    for array in (*jax.tree.leaves(scenario.world), study.fare, study.distance, study.refund):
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


def save_trial(folder: Path, mark: str, number: int, trial: Trial, claim: Claim) -> None:
    target = folder / f"trial-{mark}-{number}.npz"
    partial = target.with_name(f"{target.name}.{os.getpid()}")
    claimed = json.dumps(asdict(claim)).encode()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        claim_file = folder / f"wanted-{hashlib.sha256(claimed).hexdigest()[:32]}.json"
        for file, content in ((claim_file, claimed), (target, packed(trial))):
            partial.write_bytes(content)
            partial.replace(file)
    except OSError as error:
        fault = f"a finished trial cannot be kept ({error.strerror})"
        raise InputError(
            InputProblem(fault, "Free some space, or choose another folder", str(folder))
        ) from error


def kept_trials(folder: Path) -> list[Path]:
    names = {path: NAME.fullmatch(path.name) for path in folder.glob("trial-*")}
    return [path for path, name in names.items() if name and not name["partial"]]


def trials_of_others(folder: Path, claim: Claim) -> list[Path]:
    """Those that this run does not use, or that a run with more to do needs too."""
    others = [other for other in _claims(folder).values() if not claim.covers(other)]
    return [
        path
        for path in kept_trials(folder)
        if not claim.wants(path) or any(other.wants(path) for other in others)
    ]


def clear_trials(folder: Path, claim: Claim) -> None:
    """Remove what only this finished run needed, and the folder if that empties it."""
    with suppress(OSError):
        own = set(filter(claim.wants, folder.glob("trial-*"))) - set(trials_of_others(folder, claim))
        met = [path for path, other in _claims(folder).items() if claim.covers(other)]
        for path in (*own, *met):
            path.unlink(missing_ok=True)
        folder.rmdir()


def _claims(folder: Path) -> dict[Path, Claim]:
    claims = {}
    for path in folder.glob("wanted-*"):
        if CLAIM_NAME.fullmatch(path.name):
            with suppress(OSError, ValueError, KeyError, TypeError):
                saved = json.loads(path.read_bytes())
                claims[path] = Claim(
                    list(map(str, saved["marks"])), int(saved["trials"]), bool(saved["history"])
                )
    return claims
