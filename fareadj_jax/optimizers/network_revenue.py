"""A network's expected revenue under DP decomposition, estimated from its LP and its legs' DPs."""

from typing import Any


def network_revenue(leg_revenue: Any, rent: Any, surplus: Any, path_legs: Any, leg_surplus: Any) -> Any:
    """The LP's revenue, with each part discounted by what uncertainty costs its legs. NumPy or JAX arrays.

    The parts are each leg's `rent`, which is its seats times its displacement cost, and each path's `surplus`
    over those costs; `leg_surplus` adds that up by leg. A leg's DP value over its LP value is its discount.
    For legs on their own the result is exactly the sum of the DP values.
    """
    xp = leg_revenue.__array_namespace__()
    certain = rent + leg_surplus
    kept = xp.where(certain > 0, leg_revenue / xp.where(certain > 0, certain, 1), 1)
    on_path = xp.where(path_legs >= 0, kept[path_legs], 1)
    return xp.sum(kept * rent) + xp.sum(xp.prod(on_path, axis=1) * surplus)
