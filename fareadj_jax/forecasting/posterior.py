"""What a departure's bookings so far say of its demand."""

import numpy as np

from fareadj_jax.base.arrays import Floats


def posterior_factor(cv_squared: Floats | float, sold: Floats, expected: Floats) -> Floats:
    """The mean of a gamma demand factor, after `sold` Poisson bookings where `expected` were due at 1.

    It is `(k + sold) / (k + expected)` with `k = 1 / cv_squared`. `expected` counts only what the classes
    that were open should have sold, so a closure is not taken for weak demand.
    """
    return np.asarray((1 + cv_squared * sold) / (1 + cv_squared * expected))
