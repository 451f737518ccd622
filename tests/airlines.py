"""Small schedules, and each of their dates as an undated network that is built without the package."""

from datetime import date, timedelta

import numpy as np
import polars as pl

TODAY = date(2027, 3, 1)  # a Monday
FRAMES = {28: 14, 14: 3, 3: -1}  # the day on which each starts, and that of the next
DEMAND = """path,class,fare,days_prior,demand
A,Y,400,28,4;A,Y,400,14,10;A,Y,400,3,16;A,Q,150,28,50;A,Q,150,14,30;A,Q,150,3,8"""


def table(text):
    return pl.read_csv(text.replace(";", "\n").encode(), infer_schema=False)


def day(days_to_go):
    return TODAY + timedelta(days_to_go)


def flights(*days_to_go, leg="A", capacity=100, **columns):
    return pl.DataFrame({"leg": leg, "departure": map(day, days_to_go), "capacity": capacity} | columns)


def mixed_airline(days_to_go=(1, 14, 20, 40)):
    """Three legs, with a path for each kind of demand. The offer sets of BC are not nested."""
    random = np.random.default_rng(0)
    legs = pl.concat(flights(*days_to_go, leg=leg, capacity=14) for leg in "ABC")
    paths = table("path,Leg 1,Leg 2;A,A,;B,B,;C,C,;AB,A,B;BC,B,C")
    frames = pl.DataFrame({"days_prior": list(FRAMES)})
    classes = pl.DataFrame({"class": ["Y", "M", "Q"], "fare": [400.0, 260.0, 150.0]})
    rows = paths.select("path").join(frames, how="cross").join(classes, how="cross")
    is_tabulated = rows["path"].is_in(["A", "AB"]).to_numpy()
    amounts = random.uniform(0.2, 2, (3, len(rows))) * is_tabulated
    offers = table("open,class,demand;Y,Y,1;Y|M,Y,0.6;Y|M,M,1.3;Y|Q,Y,0.9;Y|Q,Q,2.5").cast({"demand": float})
    return {
        "legs": legs.with_columns(sold=random.integers(0, 9, len(legs))),
        "paths": paths,
        "products": rows.with_columns(
            pl.col("fare") * random.uniform(0.95, 1.05, len(rows)),
            product_demand=amounts[0],
            price_demand=amounts[1],
            sd=pl.when(pl.Series(is_tabulated)).then(pl.Series(1 + amounts[2])),
        ),
        "sellup": frames.with_columns(path=pl.lit("B"), demand=4.0, beta=0.008, base_fare=150, beta_se=0.002),
        "logit": rows.filter(path="C").select(
            "path", "days_prior", "class", arrivals=6.0, weight=90 / pl.col("fare")
        ),
        "offers": offers.join(frames, how="cross").with_columns(path=pl.lit("BC")),
        "factors": pl.DataFrame({"path": ["AB", None], "weekday": ["Mon", "Sun"], "factor": [1.5, 0.8]}),
    }


def on_its_own(airline, days_to_go):
    """The undated tables of one date of `mixed_airline`."""
    left = {start: min((days_to_go - end) / (start - end), 1) for start, end in FRAMES.items()}
    weekday = day(days_to_go).weekday()
    factor = pl.when(pl.col("path") == "AB").then(1.5 if weekday == 0 else 1).otherwise(1.0)
    scale = (
        pl.col("days_prior").replace_strict(left, return_dtype=float) * factor * (0.8 if weekday == 6 else 1)
    )
    amounts = pl.col("^(.*demand|arrivals)$") * scale, pl.col("^sd$") * scale.sqrt()
    demand = (
        airline[name].filter(scale > 0).with_columns(amounts)
        for name in ("products", "sellup", "logit", "offers")
    )
    return [airline["legs"].filter(departure=day(days_to_go)).drop("departure"), airline["paths"], *demand]
