"""Figures 8 and 9 of Fiig et al. (2010), on a stand-in network D: `python -m experiments.network_d`.

It runs the paper's cases under two ways of unconstraining, and goes on to what the paper did not try: a
hybrid rival, a scaled adjustment, matching, sell-up from `calibrate`, and exploration. It ends with a verdict
on each claim of the manual. A second run takes up the trials and fits that the first one finished.
"""

import argparse
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import polars as pl

import fareadj_jax as fa
from experiments.network_d_cases import STRUCTURES, SYSTEMS, Estimate, Lab, Setting, gain, load_factor
from experiments.network_d_figures import figure
from experiments.network_d_sellup import Lesson, calibrated

Claim = tuple[str, Estimate, float]  # a gain in percent, and the least that it should be

BASELINE_LOAD = 85.0
SETTINGS = [Setting(*parts) for parts in product((None, "standard", "hybrid"), ("average", "em"), STRUCTURES)]
MONOPOLY = Setting(None, "average")
SHORT, LONG = Lesson(52, 0.05), Lesson(400, 0.2)


def systems_in(setting: Setting) -> list[str]:
    """The fare structure changes little, so the cases that decide nothing run without restrictions only."""
    is_plain = setting.structure == STRUCTURES[0]
    wanted = {
        "standard": setting.rival != "hybrid" or is_plain,
        "hybrid": True,
        "davn-mr": setting.rival != "hybrid" or is_plain,
        "scaled": is_plain,
        "matching": setting.rival is not None,
    }
    return [system for system, is_wanted in wanted.items() if is_wanted]


def trials_of(setting: Setting, system: str) -> int:
    """More than one only where one leaves a claim in doubt."""
    return 1


def systems(lab: Lab) -> Iterator[Claim]:
    """Every system in every setting. Hybrid is measured against standard, and the rest against hybrid."""
    rows = []
    for setting in SETTINGS:
        print(setting, flush=True)
        cases = {name: lab.batches(setting, name, trials_of(setting, name)) for name in systems_in(setting)}
        gains = {}
        for name, case in cases.items():
            figures = {"load_factor": load_factor(case)}
            if name != "standard" and (before := "standard" if name == "hybrid" else "hybrid") in cases:
                figures["gain"] = gains[name] = gain(case, cases[before])
            if setting.rival:
                figures["rival_load_factor"] = load_factor(case, "AL2")
            shown = (
                f"{key.replace('_', ' ')} {it if key == 'gain' else f'{it.mean:.1f}'}"
                for key, it in figures.items()
            )
            print(f"  {name:<9} {', '.join(shown)}", flush=True)
            row = {"market": setting.market, **setting._asdict(), "system": name}
            rows.append(
                row | {key + end: it[k] for key, it in figures.items() for k, end in enumerate(("", "_ci"))}
            )
        yield from _claims(setting, gains)
    table = pl.DataFrame(rows, infer_schema_length=None)
    table.write_csv(lab.results / "results.csv")
    for number, market in enumerate(("monopoly", "competition"), 8):
        figure(market, table).save(lab.results / f"figure{number}.svg")


def _claims(setting: Setting, gains: dict[str, Estimate]) -> Iterator[Claim]:
    if setting.unconstrain == "average" and setting.rival != "hybrid":
        yield f"{setting}: hybrid over standard", gains["hybrid"], 0
        yield f"{setting}: DAVN-MR over hybrid", gains["davn-mr"], 5 if setting.rival else 14
    elif not setting.rival:
        yield f"{setting}: DAVN-MR over hybrid", gains["davn-mr"], 0
    if setting.rival:
        yield f"{setting}: matching over hybrid", gains["matching"], 5 if setting.rival == "standard" else 0


def calibration(lab: Lab) -> Iterator[Claim]:
    for setting, lesson in ((MONOPOLY, SHORT), (MONOPOLY, LONG)):
        case = lab.trial(setting, calibrated(lab, setting, lesson), 0)
        on_hybrid, on_assumed = (gain(case, lab.trial(setting, name, 0)) for name in ("hybrid", "davn-mr"))
        print(f"{setting}, {lesson}: {on_hybrid} on hybrid, {on_assumed} on the assumed curve,", end=" ")
        print(f"load factor {load_factor(case).mean:.1f}", flush=True)
        if lesson == LONG:
            yield f"{setting}: the {lesson} over the assumed one", on_assumed, 0
        else:
            yield f"{setting}: the {lesson} over hybrid", on_hybrid, 13


def exploration(lab: Lab) -> Iterator[Claim]:
    """What it costs while it runs, and what a fit earns afterwards. Always on the small network."""
    lab = Lab(lab.folder, small=True)
    print(f"Exploration on the small network: {MONOPOLY}")
    for share in (0.0, 0.05, 0.2):
        figures = {}
        for name in ("standard", "davn-mr") if share else ():
            case = lab.batches(MONOPOLY, SYSTEMS[name] | {"explore": share}, 2)
            figures[f"{name} while it explores"] = gain(case, lab.batches(MONOPOLY, name, 2))
        for curve in ("free", "exponential"):
            case = lab.batches(MONOPOLY, calibrated(lab, MONOPOLY, Lesson(52, share, curve)), 2)
            figures[f"{curve} fit on hybrid"] = gain(case, lab.batches(MONOPOLY, "hybrid", 2))
        print(f"  {share:>3.0%}: {', '.join(f'{name} {it}' for name, it in figures.items())}", flush=True)
    print(
        f"  assumed curve on hybrid {gain(*(lab.batches(MONOPOLY, it, 2) for it in ('davn-mr', 'hybrid')))}"
    )
    yield from ()


PARTS = {part.__name__: part for part in (systems, calibration, exploration)}


def verdict(found: Estimate, least: float) -> str:
    if found.mean - found.margin >= least:
        return "holds"
    if found.mean + found.margin < least:
        return "DOES NOT HOLD"
    return f"{'above' if found.mean >= least else 'below'}, within its interval"


def find_levels(lab: Lab) -> None:
    """The one fitted number: the multiplier at which airline 1's standard system fills 85% of its seats."""
    for setting in (MONOPOLY, Setting("standard", "average")):
        tried, level = [(0.0, 0.0)], 1.0
        while abs(tried[-1][1] - BASELINE_LOAD) > 0.1:
            if len(tried) > 8:
                raise SystemExit("No multiplier gives the baseline load factor.")
            case = lab.batches(setting, "standard", 2, {"passengers": {"multiplier": level}})
            tried.append((level, load_factor(case).mean))
            print(f"{setting.market}: multiplier {level:.3f} gives {tried[-1][1]:.2f}%", flush=True)
            (before, was), (last, load) = tried[-2:]
            level = round(last + (BASELINE_LOAD - load) * (last - before) / (load - was), 3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("build/network_d"))
    parser.add_argument("--quick", action="store_true", help="8 cities, not 40")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--levels", action="store_true", help="find the demand multipliers, and stop")
    options = parser.parse_args()
    fa.use_cache()
    lab = Lab(options.out, options.quick)
    if options.levels:
        return find_levels(lab)
    lab.results.mkdir(parents=True, exist_ok=True)
    claims = [claim for part in options.parts for claim in PARTS[part](lab)]
    print("\nGains in percent, with 95% confidence intervals")
    for name, found, least in claims:
        print(f"  {name}, at least {least}: {found} => {verdict(found, least)}")
    print(f"Wrote to {lab.results}.")


if __name__ == "__main__":
    main()
