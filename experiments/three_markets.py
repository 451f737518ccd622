"""The published PODS results for the three-market network: `python -m experiments.three_markets [FOLDER]`.

The network and the results are from the tutorials of PassengerSim (PassengerSim LLC, BSD 3-Clause).
"""

import argparse
import os
from pathlib import Path
from typing import NamedTuple

from fareadj_jax.runtime.cache import use_cache
from fareadj_jax.workflows.simulate import simulate

REVENUE_PERCENT, LOAD_FACTOR_POINTS = 1.5, 1.5


class Case(NamedTuple):
    """A result of PODS, as the mean of the two carriers."""

    name: str
    files: tuple[str, ...]
    revenue: float
    load_factor: float | None = None
    class_mix: tuple[float, ...] = ()


CASES = (
    Case("First come, first served", ("01-base",), 46_758),
    Case("With restrictions", ("01-base", "02-buyup"), 85_943),
    Case("And advance purchase", ("01-base", "02-buyup", "03-ap"), 87_566),
    Case("EMSRb, no unconstraining", ("05-emsrb",), 89_259, 88.3),
    Case("EMSRb with EM", ("08-untrunc-em",), 90_334, 88.0, (54.1, 51.6, 28.4, 12.7, 103.4, 35.2)),
)


def check(case: Case, folder: Path) -> bool:
    """Run the files as they are, print the comparison, and say whether it is close enough."""
    result = simulate(*(folder / f"{name}.yaml" for name in case.files))
    revenue, error = (result.summary[name] / 2 for name in ("revenue", "revenue_se"))
    load_factor = result.carriers["load_factor"].to_numpy().mean()
    gap = 100 * (revenue / case.revenue - 1)
    met = (
        abs(gap) <= REVENUE_PERCENT
        and abs(load_factor - (case.load_factor or load_factor)) <= LOAD_FACTOR_POINTS
    )
    print(
        f"{case.name:<26} revenue {revenue:7,.0f} (se {error:3.0f}), PODS {case.revenue:,}, {gap:+.2f}%   "
        f"load factor {load_factor:.1f}, PODS {case.load_factor or '   -'}   "
        f"{result.summary['seconds']['simulate']:4.1f} s   {'met' if met else 'MISSED'}",
        flush=True,
    )
    if case.class_mix:
        sold = result.class_mix["bookings"].to_numpy().reshape(2, -1).mean(0)
        print(
            f"{'  seats by class':<26} {', '.join(f'{seats:.1f}' for seats in sold)}; PODS {case.class_mix}"
        )
    return bool(met)


def data_folder(parser: argparse.ArgumentParser, given: Path | None) -> Path:
    folder = given or Path(os.environ.get("FAREADJ_DATA", ""), "passengersim", "3mkt")
    if not (folder / "01-base.yaml").is_file():
        parser.error("name the folder of PassengerSim's 3mkt files, or set FAREADJ_DATA")
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="the default is under FAREADJ_DATA")
    folder = data_folder(parser, parser.parse_args().folder)
    use_cache()
    met = [check(case, folder) for case in CASES]
    if not all(met):
        raise SystemExit("Some results are too far from the published ones.")


if __name__ == "__main__":
    main()
