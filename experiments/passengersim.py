"""Published results of PODS and PassengerSim, from its own files: `python -m experiments.passengersim`.

The networks and the results are from PassengerSim (PassengerSim LLC, BSD 3-Clause). Nothing is fitted.
"""

import argparse
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import fareadj_jax as fa

FREE = {"restrictions": dict.fromkeys(("r1", "r2", "r3"), 0)}
OPEN = {
    "segments": {"business": FREE, "leisure": FREE},
    "systems": {name: {"frat5": "curve_C"} for name in "LMQV"},
}
NO_ADVANCE_PURCHASE = {"booking": {"advance_purchase": False}}
ONCE_A_FRAME = {"systems": {"P": {"daily": False}}}


class Case(NamedTuple):
    name: str
    configs: tuple[Any, ...]  # files under the folder, and then settings of ours
    revenue: tuple[float, ...]  # of each carrier, or their mean
    load_factor: tuple[float, ...] = ()
    percent: float = 1.0  # of revenue, by which a result may miss
    points: float = np.inf  # of load factor


def demo(first: str, second: str, *more: Any) -> tuple[Any, ...]:
    return ("3mkt/demo.yaml", {"carriers": {"AL1": first, "AL2": second}}, *more)


STEPS = ("3mkt/01-base.yaml", "3mkt/02-buyup.yaml", "3mkt/03-ap.yaml")
PARTS = {
    "pods": (
        Case("First come, first served", STEPS[:1], (46_758,)),
        Case("With restrictions", STEPS[:2], (85_943,)),
        Case("With advance purchase", STEPS, (87_566,)),
        Case("E, not unconstrained", ("3mkt/05-emsrb.yaml",), (89_259,), (88.3,), points=1),
        Case("E", ("3mkt/08-untrunc-em.yaml",), (90_334,), (88.0,), points=1),
        Case("P, once a frame", ("3mkt/10-probp.yaml", ONCE_A_FRAME), (90_363, 90_340), (86.9,), points=1),
        Case("P, daily", ("3mkt/11-probp-daily.yaml",), (90_876, 90_833), (87.4,), points=1),
    ),
    "demo": (
        Case("P against E", demo("P", "E"), (91_497, 90_348), (87.1, 88.5), 2),
        Case("U against P", demo("U", "P"), (91_209, 91_163), (88.6, 87.1), 2),
        Case("L against E, open", demo("L", "E", OPEN), (62_391, 60_817), (), 2),
        Case("M against E, open", demo("M", "E", OPEN), (65_280, 61_224), (), 2),
        Case("V against E, open", demo("V", "E", OPEN), (62_790, 60_855), (), 2),
        Case(
            "Q against M, open, no advance purchase",
            demo("Q", "M", OPEN, NO_ADVANCE_PURCHASE),
            (62_686, 61_702),
            (81.9, 89.3),
            2,
        ),
    ),
    "us25": (
        Case("us25", ("us25/baseline.yaml.gz",), (5_499_576, 5_190_444), (83.6, 83.1), 3),
        Case(
            "us25, with decision windows",
            ("standard-todd.yaml", "us25/baseline.yaml.gz"),
            (5_499_576, 5_190_444),
            (83.6, 83.1),
            3,
        ),
    ),
}


def check(case: Case, folder: Path) -> bool:
    """Print a row of the manual's table, and say whether it is close enough."""
    result = fa.simulate(*(folder / each if isinstance(each, str) else each for each in case.configs))

    def ours(name: str, published: tuple[float, ...]) -> Any:
        by_carrier = result.carriers[name].to_numpy()
        return by_carrier.mean(keepdims=True) if len(published) == 1 else by_carrier

    def shown(numbers: Any, form: str) -> str:
        return "; ".join(map(form.format, numbers))

    revenue, load = ours("revenue", case.revenue), ours("load_factor", case.load_factor or case.revenue)
    gap, error = (
        revenue / case.revenue - 1,
        (result.carriers["revenue_se"] / result.carriers["revenue"]).max(),
    )
    met = (100 * abs(gap) <= case.percent).all() and (
        abs(load - (case.load_factor or load)) <= case.points
    ).all()
    cells = (
        case.name,
        shown(revenue, "{:,.0f}"),
        shown(case.revenue, "{:,}"),
        shown(gap, "{:+.1%}") + ("" if met else ", missed"),
        f"{error:.1%}",
        shown(load, "{:.1f}"),
        shown(case.load_factor, "{:.1f}"),
    )
    summary = result.summary
    print(
        f"| {' | '.join(cells)} |  {summary['paths']:,} paths, {summary['seconds']['simulate']:.0f} s",
        flush=True,
    )
    return bool(met)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="the default is passengersim under FAREADJ_DATA")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args()
    folder = options.folder or Path(os.environ.get("FAREADJ_DATA", ""), "passengersim")
    if not (folder / STEPS[0]).is_file():
        parser.error("name the folder that holds PassengerSim's 3mkt, or set FAREADJ_DATA")
    fa.use_cache()
    print("| Case | Revenue | Published | Gap | Std error | Load factor | Published |")
    met = [check(case, folder) for part in options.parts for case in PARTS[part]]
    if not all(met):
        raise SystemExit("Some results are too far from the published ones.")


if __name__ == "__main__":
    main()
