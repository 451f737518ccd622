"""The formulas of exponential sell-up. They need no JAX, so that writing an example does not load it."""

import math
from typing import Any, TypeVar, cast

# Numbers, or arrays of NumPy or JAX. The formulas keep their kind and precision, and check nothing.
Values = TypeVar("Values", bound=Any)


def log_share_willing(beta: Values, rise: Values) -> Values:
    """The logarithm of `share_willing`, for callers that must bound it."""
    return cast(Values, -beta * rise)


def share_willing(beta: Values, rise: Values) -> Values:
    """Of those who would pay one fare, the share who would pay `rise` more."""
    exponent = log_share_willing(beta, rise)
    return cast(Values, exponent.__array_namespace__().exp(exponent))


def share_willing_by_frat5(frat5: Values, fare_ratio: Values) -> Values:
    """`share_willing` at a multiple of the base fare. Unlike the way through beta, its halves are exact."""
    return cast(Values, 0.5 ** ((fare_ratio - 1) / (frat5 - 1)))


def beta_of(frat5: Values, base_fare: Values) -> Values:
    return cast(Values, math.log(2) / (base_fare * (frat5 - 1)))


def frat5_of(beta: Values, base_fare: Values) -> Values:
    return cast(Values, 1 + math.log(2) / (beta * base_fare))
