"""Whole commands against those of the first release, which is checked out beside this one."""

import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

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


def run(folder: Path, device: str | None) -> None:
    options = ("--device", device) if device else ()

    def timed(title: str, tree: Path, *line: object, repeats: int) -> Timing:
        shutil.rmtree(folder / "out", ignore_errors=True)
        cache = folder / "caches" / tree.name / title
        timing = time_command(*line, "--out", folder / "out", cache=cache, repeats=repeats, tree=tree)
        return show(f"{title}, {'now' if tree == ROOT else RELEASE}", timing)

    def both(title: str, *line: object, repeats: int = 1) -> Timing:
        old, new = (timed(title, tree, *line, repeats=repeats) for tree in (release, ROOT))
        print(f"  => {old.warm / new.warm:.2f} times as fast, and {old.first / new.first:.2f} with no cache")
        return old

    for name, size in (("small", ()), ("large", ("--legs", LEGS)), ("year", ("--days", DAYS))):
        time_command("example", folder / name, *size, cache=folder / "caches", repeats=0)
    in_process(write_history, folder / "history.parquet")
    print(f"Whole commands against {RELEASE}")
    with checked_out(folder / "release") as release:
        both(f"optimize, {EXAMPLE_LEGS} legs", "optimize", folder / "small", *options, repeats=2)
        large = both(f"optimize, {LEGS:,} legs", "optimize", folder / "large", *options, repeats=2)
        year = ("optimize", folder / "year", "--today", "2027-03-01", *options)
        dated = timed(f"optimize, {DAYS} dates", ROOT, *year, repeats=1)
        share = dated.warm / (DAYS * EXAMPLE_LEGS) / (large.warm / LEGS)
        print(f"  => time for a dated leg, against a leg of the large run of {RELEASE}: {share:.2f}")
        network_d = (
            release / "configs" / "network_d" / f"{name}.toml" for name in ("network", "competition")
        )
        both("simulate, network D", "simulate", *network_d, "--scenario", "davn-mr", *options)
        both("calibrate", "calibrate", folder / "history.parquet")
        both(f"sensitivity, {LEGS:,} legs", "sensitivity", folder / "large", *options, repeats=0)
