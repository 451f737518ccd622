"""What the user says about a history that its files leave open."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from fareadj_jax.base.arrays import Floats
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_FRAMES

MISSING = ("closed", "zero")


@dataclass(frozen=True)
class HistoryOptions:
    """As the keywords of `forecast` and `calibrate`."""

    today: date | str | None = None
    frames: Sequence[float] | str | None = None
    on_hand: str | None = None
    missing: str | None = None

    def __post_init__(self) -> None:
        if self.missing not in (None, *MISSING):
            raise InputError(InputProblem(f"missing is {self.missing!r}", f"Choose {' or '.join(MISSING)}"))
        if not isinstance(self.on_hand, str | None):
            raise InputError(InputProblem(f"on_hand is {self.on_hand!r}", "Give a heading, with * for a day"))

    def days_prior(self) -> Floats | None:
        """The days on which the frames start, falling."""
        if self.frames is None:
            return None
        words = self.frames.replace(",", " ").split() if isinstance(self.frames, str) else self.frames
        try:
            days = np.asarray(words, float).ravel()
        except (TypeError, ValueError):
            days = np.zeros(0)
        if not 0 < len(np.unique(days)) == len(days) <= MAX_FRAMES or not ((days >= 0) & (days < 1e5)).all():
            remedy = "Give the days before departure on which the frames start, each once, such as 63,28,7"
            raise InputError(InputProblem(f"frames is {str(self.frames)[:60]}", remedy))
        return np.asarray(np.sort(days)[::-1] + 0.0, float)


NO_OPTIONS = HistoryOptions()
