"""The cases of `experiments.network_d`. Each trial is run once and kept, and all meet the same passengers."""

import hashlib
import json
import time
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy.stats import t as student

import fareadj_jax as fa

CONFIGS = Path(__file__).parent.parent / "configs" / "network_d"
SYSTEMS = tomllib.loads((CONFIGS / "network.toml").read_text(encoding="utf-8"))["systems"]
STRUCTURES = ("undifferentiated", "semi-differentiated")
FIRST_SEED, BATCHES_A_TRIAL = 2010, 5


class Setting(NamedTuple):
    rival: str | None  # its system, or None in monopoly
    unconstrain: str  # of both airlines
    structure: str = STRUCTURES[0]

    @property
    def market(self) -> str:
        return "competition" if self.rival else "monopoly"

    def __str__(self) -> str:
        return f"{f'{self.rival} rival' if self.rival else 'monopoly'}, {self.unconstrain}, {self.structure}"


class Estimate(NamedTuple):
    mean: float
    margin: float  # half the width of the 95% confidence interval

    def __str__(self) -> str:
        return f"{self.mean:+.1f} ±{self.margin:.1f}"


@dataclass(frozen=True)
class Lab:
    folder: Path
    small: bool

    @property
    def results(self) -> Path:
        return self.folder / ("small" if self.small else "full")

    def configs(self, setting: Setting, system: str | dict[str, Any]) -> list[Any]:
        """With one scenario, in which airline 1 has this system."""
        names = ["network", setting.market]
        names += ["semi_differentiated"] * (setting.structure == STRUCTURES[1]) + ["small"] * self.small
        line_up = {"AL1": system} | ({"AL2": setting.rival} if setting.rival else {})
        systems = {
            carrier: (SYSTEMS[own] if isinstance(own, str) else own) | {"unconstrain": setting.unconstrain}
            for carrier, own in line_up.items()
        }
        case = {"systems": systems, "scenarios": {"case": {carrier: carrier for carrier in systems}}}
        return [*(CONFIGS / f"{name}.toml" for name in names), case]

    def place(self, kind: str, *parts: Any) -> Path:
        """Named after all that it depends on, except the package. Delete the folder when that changes."""
        read = [tomllib.loads(part.read_text("utf-8")) if isinstance(part, Path) else part for part in parts]
        return self.folder / kind / hashlib.sha256(json.dumps(read, sort_keys=True).encode()).hexdigest()[:16]

    def trial(self, setting: Setting, system: str | dict[str, Any], number: int, *more: Any) -> pl.DataFrame:
        """Each carrier's revenue and load factor, by batch of departures after the burn."""
        configs = [*self.configs(setting, system), *more]
        file = self.place("trials", *configs, number).with_suffix(".parquet")
        if not file.exists():
            began = time.process_time()
            course = fa.simulate(*configs, scenarios=["case"], trials=1, seed=FIRST_SEED + number)
            rows = course.revenue_by_departure.filter(~pl.col("burn"))
            batch = (pl.int_range(pl.len()) * BATCHES_A_TRIAL // pl.len()).over("carrier")
            rows = rows.group_by("carrier", batch=batch, maintain_order=True)
            file.parent.mkdir(parents=True, exist_ok=True)
            rows.agg(pl.mean("revenue", "load_factor")).write_parquet(file.with_suffix(".part"))
            file.with_suffix(".part").replace(file)
            print(f"    ran {setting}: {system}, in {time.process_time() - began:.0f} s of CPU", flush=True)
        return pl.read_parquet(file)

    def batches(
        self, setting: Setting, system: str | dict[str, Any], trials: int, *more: Any
    ) -> pl.DataFrame:
        return pl.concat(self.trial(setting, system, number, *more) for number in range(trials))


def mean_of(samples: Any) -> Estimate:
    samples = np.asarray(samples)
    error = samples.std(ddof=1) / np.sqrt(len(samples))
    return Estimate(float(samples.mean()), float(student.ppf(0.975, len(samples) - 1) * error))


def gain(case: pl.DataFrame, baseline: pl.DataFrame, carrier: str = "AL1") -> Estimate:
    """In percent. The batches pair off, as far as both cases have them."""
    new, old = (rows.filter(carrier=carrier)["revenue"].to_numpy() for rows in (case, baseline))
    new, old = new[: len(old)], old[: len(new)]
    ratio = new.sum() / old.sum()
    return Estimate(100 * (ratio - 1), 100 * mean_of(new - ratio * old).margin / old.mean())


def load_factor(case: pl.DataFrame, carrier: str = "AL1") -> Estimate:
    return mean_of(case.filter(carrier=carrier)["load_factor"])
