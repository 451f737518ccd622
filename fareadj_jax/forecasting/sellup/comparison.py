"""Whether a free curve predicts held-out departures better than the exponential."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.forecasting.sellup.estimates import Fitted, fit_model
from fareadj_jax.forecasting.sellup.model import Model

SAMPLE = 100  # paths, on which the form that was not asked for is fitted
# An exponential that misses no class's price-oriented bookings by this share, and by this many standard
# errors, leaves a free curve nothing to gain.
MISS, MISS_ERRORS = 0.03, 2.5
CLEAR = 2.0  # standard errors


class Comparison(NamedTuple):
    gain: float  # the free curve's, in the log-likelihood of the held-out departures
    gain_se: float

    @property
    def is_clear(self) -> bool:
        return abs(self.gain) > CLEAR * self.gain_se


def compare_forms(fitted: Fitted, exponential: Model) -> Comparison | None:
    """None if nothing is held out, or if the exponential fits so well that the other need not be tried."""
    model = fitted.model
    is_tested = model.survey.identified & (model.by_path(fit.held_out[:, 0] for fit in fitted.trials) > 0)
    blocks = _sample(model, np.array([is_tested[block.paths].sum() for block in model.history.blocks]))
    if not len(blocks) or not (model.is_free or _misses_a_class(fitted)):
        return None
    other = fit_model(replace(exponential if model.is_free else exponential.freed(), blocks=blocks))
    gains = [
        (fitted.trials[number].held_out_score - trial.held_out_score)[
            is_tested[model.history.blocks[number].paths]
        ]
        for number, trial in zip(blocks, other.trials, strict=True)
    ]
    each = np.concatenate([gain[gain != 0] for gain in gains]) * (1 if model.is_free else -1)
    return Comparison(float(each.sum()), float(np.sqrt((each**2).sum())))


def _sample(model: Model, tested: Ints) -> Ints:
    """Blocks at even intervals."""
    blocks = model.blocks[tested > 0]
    return blocks[:: max(int(tested.sum()) // SAMPLE, 1)]


def _misses_a_class(fitted: Fitted) -> bool:
    classes = max(fit.price_bookings.shape[2] for fit in fitted.fits)
    shown, expected = sum(_padded(fit.price_bookings.sum(0), classes) for fit in fitted.fits)  # type: ignore[misc]
    miss = abs(shown - expected)
    return bool((miss > np.maximum(MISS * expected, MISS_ERRORS * np.sqrt(expected + 1))).any())


def _padded(by_class: Floats, classes: int) -> Floats:
    return np.pad(by_class, [(0, 0), (0, classes - by_class.shape[1])])
