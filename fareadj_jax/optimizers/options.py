"""A method and its options, which mean the same to every command and to `solve`."""

from dataclasses import dataclass, field
from typing import get_args

import numpy as np

from fareadj_jax.base.checks import whole
from fareadj_jax.base.display import name_of
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_STEPS
from fareadj_jax.optimizers.own import Optimizer
from fareadj_jax.optimizers.presets import OWN, PRESETS, BucketRule, LpName, Preset, Proration
from fareadj_jax.runtime.devices import Hardware

CHOICES = {"lp": LpName, "bucket_rule": BucketRule, "proration": Proration}
LEAST_ADJUSTMENT = 0.01


@dataclass(frozen=True)
class MethodOptions:
    method: str | Optimizer = "dp"
    adjust: bool = True
    steps: int | None = None
    all_frames: bool = False
    buckets: int | None = None
    hardware: Hardware = field(default_factory=Hardware)
    adjustment: float | None = None
    lp: str = "exact"
    bucket_rule: str = "balanced"
    proration: str = "equal"
    by_seat: bool = True  # false gives probp one price a leg

    def __post_init__(self) -> None:
        if not isinstance(self.method, Optimizer) and self.method not in list(PRESETS):
            remedy = f"Choose one of {', '.join(PRESETS)}"
            remedy += "" if isinstance(self.method, str) else ", or pass an instance of an Optimizer"
            raise InputError(InputProblem(f"method is {self.method!r}", remedy))
        for name, kind in CHOICES.items():
            if (chosen := getattr(self, name)) not in get_args(kind):
                raise InputError(
                    InputProblem(f"{name} is {chosen!r}", f"Choose {' or '.join(get_args(kind))}")
                )
        if self.steps is not None:
            whole("steps", self.steps, 1, MAX_STEPS)
        if self.buckets is not None:
            whole("buckets", self.buckets, 2, 4096)
        if self.adjustment is not None:
            self._check_adjustment(self.adjustment)
            object.__setattr__(self, "adjust", bool(self.adjustment))

    def _check_adjustment(self, scale: object) -> None:
        is_number = isinstance(scale, int | float | np.integer | np.floating)
        if not is_number or not (scale == 0 or LEAST_ADJUSTMENT <= scale <= 1):  # type: ignore[operator]
            remedy = f"Give 0 for none, or a number from {LEAST_ADJUSTMENT} to 1"
            raise InputError(InputProblem(f"adjustment is {scale!r}", remedy))
        if scale and not self.adjust:
            fault = f"adjustment is {scale}, and fare adjustment is switched off"
            raise InputError(InputProblem(fault, "Leave one of the two options out"))

    @property
    def name(self) -> str:
        return name_of(self.method)

    @property
    def preset(self) -> Preset:
        return PRESETS[self.method] if isinstance(self.method, str) else OWN

    @property
    def is_dynamic(self) -> bool:
        return self.preset.leg_solver == "bellman"

    @property
    def scale(self) -> float | None:
        """The adjustment, where it is neither none nor whole."""
        return float(self.adjustment) if self.adjustment and self.adjustment < 1 else None

    @property
    def adjusts_fully(self) -> bool:
        return self.adjust and self.scale is None

    @property
    def bucket_count(self) -> int:
        """The dynamic programs have buckets only under the width rule. 0 means none."""
        has_buckets = self.preset.buckets and (self.bucket_rule == "width" or not self.is_dynamic)
        return int(self.buckets or self.preset.buckets or 0) if has_buckets else 0
