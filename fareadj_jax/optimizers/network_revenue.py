"""A network's expected revenue under DP decomposition, estimated from its costs and its legs' DPs."""

from typing import Any, NamedTuple

from fareadj_jax.base.grouping import totals


class RevenueParts(NamedTuple):
    """An expected revenue, divided so that any set of legs and paths can claim its own."""

    rent: Any  # of each leg
    surplus: Any  # of each path

    def total(self) -> Any:
        return self.rent.sum() + self.surplus.sum()


def network_revenue(leg_revenue: Any, rent: Any, surplus: Any, path_legs: Any, share: Any) -> RevenueParts:
    """The revenue if demand were certain, with each part discounted by what uncertainty costs its legs.

    The parts are each leg's `rent`, which is its seats times its cost, and each path's `surplus` over those
    costs, of which its legs see their `share`. A leg's discount is its DP value over its parts. For legs on
    their own and for through flights the result is exactly the sum of the DP values. NumPy or JAX arrays.
    """
    xp = leg_revenue.__array_namespace__()
    is_leg = path_legs >= 0
    leg, share = xp.where(is_leg, path_legs, 0), xp.where(is_leg, share, 0)
    certain = rent + totals(leg.ravel(), (share * surplus[:, None]).ravel(), len(rent))
    kept = xp.where(certain > 0, leg_revenue / xp.where(certain > 0, certain, 1), 1)
    path_kept = xp.prod(xp.maximum(kept, 1e-30)[leg] ** share, axis=1)
    return RevenueParts(rent=kept * rent, surplus=path_kept * surplus)
