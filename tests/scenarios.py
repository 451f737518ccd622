"""Small random networks, as input tables and as the sales of every offer set."""

from collections import defaultdict

import numpy as np
import polars as pl

from tests import reference

MODELS = (
    "differentiated",
    "undifferentiated",
    "hybrid",
    "families",
    "sellup",
    "logit",
    "mixture",
    "offers",
    "all",
)
CLASSES = np.array(["Y", "B", "M", "Q"])


class Scenario:
    def __init__(self, random, seats, routes, models, days=(30, 7), requests=4.0):
        self.seats, self.routes, self.days = seats, routes, days
        self.rows = defaultdict(list)
        self.rows["legs"] = [
            {"leg": f"L{leg}", "capacity": count + 2, "sold": 2} for leg, count in enumerate(seats)
        ]
        self.rows["paths"] = [
            {"path": f"P{p}", "leg": f"L{leg}"} for p, legs in enumerate(routes) for leg in legs
        ]
        paths = list(
            enumerate(zip(routes, models, np.broadcast_to(requests, len(routes)).tolist(), strict=True))
        )
        self.frames = [
            [
                (legs, *self._cell(random, {"path": f"P{p}", "days_prior": day}, model, len(legs), own))
                for p, (legs, model, own) in paths
            ]
            for day in days
        ]
        self.top_fare = max(row["fare"] for row in self.rows["products"])

    def tables(self):
        return [pl.DataFrame(rows) for rows in self.rows.values() if rows]

    def _cell(self, random, place, model, legs, requests):
        count = len(CLASSES)
        fare = random.permutation(random.choice(np.arange(60, 500), count, replace=False) * (1.0 + legs) / 2)
        product, price = random.gamma(1, requests / count, (2, count)) * (random.random((2, count)) < 0.85)
        product *= {"differentiated": 1, "hybrid": 0.5, "families": 0.2, "all": 0.2}.get(model, 0)
        price *= {"undifferentiated": 1, "hybrid": 0.5, "families": 1, "all": 0.2}.get(model, 0)
        family = np.arange(count) % 2 * (model in ("families", "all"))
        columns = {"fare": fare, "product_demand": product, "price_demand": price, "family": family}
        self._add("products", place, range(count), columns)
        sets = reference.subsets(range(count))
        if model == "offers":
            sets = [(), *(sets[k] for k in random.choice(np.arange(1, len(sets)), 6, replace=False))]
        sales = np.array([reference.hybrid_sales(fare, product, price, chosen, family) for chosen in sets])
        if model in ("sellup", "all"):
            beta = random.uniform(0.002, 0.01)
            self.rows["sellup"].append(place | {"family": 0, "demand": requests, "beta": beta})
            for row, chosen in zip(sales, sets, strict=True):
                if ladder := [k for k in chosen if family[k] == 0]:
                    lowest = min(ladder, key=lambda k: fare[k])
                    row[lowest] += requests * np.exp(-beta * (fare[lowest] - fare[family == 0].min()))
        for segment in range({"logit": 1, "mixture": 3, "all": 1}.get(model, 0)):
            arrivals, weight = requests * random.uniform(0.3, 1), random.gamma(0.4, 3, count)
            self._add(
                "logit", place | {"segment": segment, "arrivals": arrivals}, range(count), {"weight": weight}
            )
            sales += [reference.logit_sales(arrivals, weight, chosen) for chosen in sets]
        for row, chosen in zip(sales, sets, strict=True) if model == "offers" else ():
            row[list(chosen)] = random.uniform(0, requests / 2, len(chosen))
            self._add("offers", place | {"open": "|".join(CLASSES[list(chosen)])}, chosen, {"demand": row})
        return reference.points(fare, sales)

    def _add(self, table, shared, classes, columns):
        for k in classes:
            own = {name: column[k].item() for name, column in columns.items()}
            self.rows[table].append(shared | {"class": str(CLASSES[k])} | own)


PAPER_FARES = np.array([1200.0, 1000, 800, 600, 400, 200])
PAPER_DEMAND = np.diff(140 * np.exp(-0.0015 * (PAPER_FARES - 200)), prepend=0)
PAPER_SD = 2 * np.sqrt(PAPER_DEMAND)


def one_leg(fare, capacity=100, **columns):
    """The one-table form, for a single leg."""
    classes = [f"C{k:02}" for k in range(len(fare))]
    return pl.DataFrame(
        {"leg": "A", "capacity": capacity, "class": classes, "fare": fare, **columns}, strict=False
    )
