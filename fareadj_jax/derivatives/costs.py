"""A whole network's smoothed displacement costs, and the linear system that gives their derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints, compiled
from fareadj_jax.derivatives.tangents import Tangent
from fareadj_jax.frontier.transformed import Increments
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.optimizers.lp.smooth import path_totals, smooth_lp
from fareadj_jax.runtime.devices import double_precision
from fareadj_jax.runtime.threads import in_threads

# A path's products are cut into pieces of this many, so that one long path pads no others.
PIECE, PIECES_AT_ONCE = 16, 4096
TOLERANCE = 1e-4  # seats, before one exact Newton step
RIDGE = 1e-9  # legs that are only ever sold together have no unique costs


class PathTotals(NamedTuple):
    sales: Floats
    surplus: Floats


class SmoothCosts:
    """At the optimum, each leg with a cost sells exactly its seats. Derivatives keep that true."""

    def __init__(self, network: Inventory, increments: Increments, start: Floats) -> None:
        self.network, self.increments, legs = network, increments, len(network.legs)
        self._lay_out(increments)
        shared = network.shared_legs()
        # A leg on its own has no use for a cost.
        route = np.where(shared[network.path_legs[:, :1]], network.path_legs, -1)[self.path]
        route[self.pieces :] = -1
        size = int(ragged.size_class(np.array(legs), (16,)))
        seats, start = (
            np.pad(network.seats_left * 1.0, (0, size - legs)),
            np.pad(start * shared, (0, size - legs)),
        )
        with double_precision():
            solved = _solve(
                self._gathered(increments),
                seats,
                np.where(route < 0, size, route).T,
                _members(route, size),
                start,
            )
        self.converged = bool(solved.converged)
        self.cost = np.asarray(solved.displacement_cost)[:legs] * (network.seats_left > 0)
        self.uses, self.free = csr_array(network.incidence()), np.flatnonzero(self.cost > 0)
        self._linearise()
        if len(self.free) and self.converged:
            self.cost = np.maximum(self.cost + self.solve(self.uses @ self.totals.sales - seats[:legs]), 0)
            self._linearise()

    def solve(self, extra_sales: Floats) -> Floats:
        """The change in costs [legs, ...] that takes back these sales. The map is symmetric."""
        change = np.zeros(extra_sales.shape)
        if len(self.free):
            change[self.free] = self.factors.solve(extra_sales[self.free])
        return change

    def totals_at(self, cost: Floats) -> tuple[PathTotals, PathTotals]:
        """Each path's totals at these costs, and their change with its price."""
        return self._differentiate(None, cost)

    def moved(self, tangent: Tangent, cost: Floats) -> PathTotals:
        """The change in each path's totals while the costs stay at these."""
        return self._differentiate(tangent, cost)[1]

    def _lay_out(self, increments: Increments) -> None:
        sellable = np.repeat(self.network.full_legs_of_paths() == 0, np.diff(increments.path_start))
        item = np.flatnonzero((increments.value > 0) & (increments.demand > 0) & sellable).astype(np.int32)
        start = np.searchsorted(item, increments.path_start)
        counts = np.diff(start)
        pieces = -(-counts // PIECE)
        self.pieces = int(pieces.sum())
        size = int(ragged.size_class(np.array(self.pieces), (64,)))
        self.path = np.pad(ragged.owners(ragged.starts(pieces)), (0, size - self.pieces))
        index = np.full(size * PIECE, -1, np.int32)
        index[ragged.spans(ragged.starts(pieces)[:-1] * PIECE, counts)] = item
        self.index = np.ascontiguousarray(index.reshape(size, PIECE).T)
        self.top = np.append(item, -1)[ragged.largest(increments.value[item], start)][self.path]

    def _gathered(self, products: Increments | Tangent, pieces: slice = slice(None)) -> tuple[Floats, ...]:
        """Values and demands [PIECE, pieces], and each piece's top value."""
        index, top = self.index[:, pieces], self.top[pieces]
        pairs = ((products.value, index), (products.demand, index), (products.value, top))
        return tuple(np.where(places >= 0, column[places], 0) for column, places in pairs)

    def _differentiate(self, change: Tangent | None, cost: Floats) -> tuple[PathTotals, PathTotals]:
        """The totals, and their change with the products or, given none, with each path's price."""
        price = (self.uses.T @ cost)[self.path]

        def run(first: int) -> Floats:
            pieces = slice(first, first + PIECES_AT_ONCE)
            at = (*self._gathered(self.increments, pieces), price[pieces])
            moves = [np.zeros_like(part) for part in at]
            if change is None:
                moves[-1] += 1
            else:
                moves[:-1] = self._gathered(change, pieces)
            return np.asarray(_totals_and_change(at, tuple(moves)))

        parts = in_threads("Differentiating the LP", run, range(0, len(price), PIECES_AT_ONCE))
        by_piece, paths = np.concatenate(list(parts), axis=1), len(self.network.path_legs)
        by_path = [np.bincount(self.path, part, paths).astype(float) for part in by_piece]
        return PathTotals(*by_path[:2]), PathTotals(*by_path[2:])

    def _linearise(self) -> None:
        self.totals, self.per_price = self.totals_at(self.cost)
        if len(self.free):
            uses = self.uses[self.free]
            bend = uses @ diags_array(-self.per_price.sales) @ uses.T
            ridge = diags_array(RIDGE * bend.diagonal() + 1e-30)
            self.factors = splu((bend + ridge).tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})


def _members(route: Ints, legs: int) -> Ints:
    """Each leg's pieces [uses, legs], padded with one past the last."""
    piece, position = np.nonzero(route >= 0)
    leg = route[piece, position]
    counts, order = np.bincount(leg, minlength=legs), np.argsort(leg, kind="stable")
    members = np.full((int(ragged.size_class(counts.max(), (8,))), legs), len(route), np.int32)
    members[ragged.spans(0 * counts, counts), leg[order]] = piece[order]
    return members


@compiled()
def _solve(products: Any, seats: Any, piece_legs: Any, leg_pieces: Any, start: Any) -> Any:
    value, demand, top = products
    return smooth_lp(value, demand, seats, piece_legs, leg_pieces, start, top, TOLERANCE)


@compiled()
def _totals_and_change(at: tuple[Floats, ...], moves: tuple[Floats, ...]) -> Array:
    totals, change = jax.jvp(path_totals, at, moves)
    return jnp.stack([*totals, *change])
