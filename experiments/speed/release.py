"""Whole commands against those of the first release, which is checked out beside this one."""

import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from experiments.speed.timing import Timing, in_process, show, time_command

RELEASE, ROOT = "a3cc313", Path(__file__).parents[2]
LEGS, DAYS, EXAMPLE_LEGS, PATHS = 5000, 330, 126, 5000


@contextmanager
def checked_out(tree: Path) -> Iterator[Path]:
    subprocess.run(["git", "worktree", "add", "--quiet", "--detach", tree, RELEASE], cwd=ROOT, check=True)
    try:
        yield tree
    finally:
        subprocess.run(["git", "worktree", "remove", "--force", tree], cwd=ROOT, check=True)


def write_history(file: Path) -> None:
    from experiments.known_history import known_history

    known_history(PATHS).history.write_parquet(file)


def in_turn(folder: Path, rounds: int, jobs: dict[str, tuple[Path, tuple[object, ...]]]) -> list[Timing]:
    """Each job is a checkout and a command line. They take turns, so that a busy minute slows them alike."""
    runs: dict[str, list[Timing]] = {title: [] for title in jobs}
    for _ in range(rounds):
        for title, (tree, line) in jobs.items():
            shutil.rmtree(out := folder / "out", ignore_errors=True)
            cache = folder / "caches" / title
            runs[title].append(time_command(*line, "--out", out, cache=cache, repeats=0, tree=tree))
    return [
        show(title, Timing(own[0].first, min(it.first for it in own[1:] or own), max(it.peak for it in own)))
        for title, own in runs.items()
    ]


def compared(
    folder: Path, release: Path, title: str, rounds: int, *line: object, **more: Any
) -> list[Timing]:
    jobs = {f"{title}, {RELEASE}": (release, line), f"{title}, now": (ROOT, line)}
    old, new, *_ = timings = in_turn(folder, rounds, jobs | more)
    print(f"  => {old.warm / new.warm:.2f} times as fast, and {old.first / new.first:.2f} with no cache")
    return timings


def example(folder: Path, name: str, *size: object) -> Path:
    time_command("example", folder / name, *size, cache=folder / "caches", repeats=0)
    return folder / name


def run_optimize(folder: Path, device: str | None) -> None:
    print(f"fareadj optimize against {RELEASE}")
    optimize = ("optimize", *(("--device", device) if device else ()))
    year = (*optimize, example(folder, "year", "--days", DAYS), "--today", "2027-03-01")
    with checked_out(folder / "release") as release:
        compared(folder, release, f"{EXAMPLE_LEGS} legs", 4, *optimize, example(folder, "small"))
        large = (*optimize, example(folder, "large", "--legs", LEGS))
        old, _, dated = compared(folder, release, f"{LEGS:,} legs", 3, *large, dates=(ROOT, year))
    share = dated.warm / (DAYS * EXAMPLE_LEGS) / (old.warm / LEGS)
    print(f"  => time for a dated leg, against a leg of the large run of {RELEASE}: {share:.2f}")


def run_others(folder: Path, device: str | None) -> None:
    print(f"The other commands against {RELEASE}")
    options = ("--device", device) if device else ()
    in_process(write_history, history := folder / "history.parquet")
    with checked_out(folder / "release") as release:
        settings = (release / "configs" / "network_d" / f"{it}.toml" for it in ("network", "competition"))
        compared(folder, release, "simulate", 2, "simulate", *settings, "--scenario", "davn-mr", *options)
        compared(folder, release, "calibrate", 2, "calibrate", history)
        large = example(folder, "large", "--legs", LEGS)
        compared(folder, release, "sensitivity", 1, "sensitivity", large, *options)
