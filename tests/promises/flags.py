"""Command lines: those whose files are recorded, and a use of each option that the summary repeats."""

from tests.promises.inputs import AIRLINE, FORMAT_1, GROSS_HISTORY, HISTORY, SCENARIO, SIMULATION

RUNS = {
    "optimize": ("optimize", SCENARIO, "--all-frames"),
    **{name: ("optimize", SCENARIO, "--method", name) for name in ("davn", "emsrb", "lp", "lagrangian")},
    "schedule": ("optimize", AIRLINE, "--today", "2027-03-01"),
    "evaluate": ("evaluate", SCENARIO, "--runs", 200),
    "sensitivity": ("sensitivity", SCENARIO, "--runs", 200),
    "calibrate": ("calibrate", HISTORY),
    "forecast": ("forecast", HISTORY, "--frat5", 2),
    "standard": ("forecast", HISTORY),
    "compare": ("compare", FORMAT_1 / "results" / "optimize", FORMAT_1 / "results" / "davn"),
    "gross": ("forecast", GROSS_HISTORY),
    "simulate": ("simulate", SIMULATION),
    "history": ("simulate", SIMULATION, "--scenario", "adjusted", "--history"),
}

# Stands for a file that holds the table of that name.
LADDER = "LADDER"
OPTIMIZE, EVALUATE = ("optimize", LADDER), ("evaluate", LADDER)
SENSITIVITY = ("sensitivity", LADDER, "--runs", 0)
UNDIFFERENTIATED = ("--structure undifferentiated", {"structure": "undifferentiated"})
SELLUP = (*OPTIMIZE, "--structure", "undifferentiated")
STEPS = ("--steps 20", {"steps": 20})
BUCKETS = ("--buckets 2", {"buckets": 2})
FLOAT64 = ("--precision float64", {"precision": "float64"})
METHODS = ("emsrb", "davn", "lp")

# A command line, options that must change its tables, and what the summary's settings then hold.
EFFECTS = [
    *((line, *option) for line in (OPTIMIZE, EVALUATE, SENSITIVITY) for option in (UNDIFFERENTIATED, STEPS)),
    *((line, *FLOAT64) for line in (OPTIMIZE, SENSITIVITY)),
    *((OPTIMIZE, f"--method {name}", {"method": name}) for name in METHODS),
    *(((*line, "--method", "davn"), *BUCKETS) for line in (OPTIMIZE, EVALUATE)),
    *((line, "--adjustment 0.5", {"adjustment": 0.5}) for line in (SELLUP, ("evaluate", *SELLUP[1:]))),
    (("optimize", SCENARIO), "--lp smooth", {"lp": "smooth"}),
    (("optimize", SCENARIO, "--method", "davn"), "--bucket-rule width", {"bucket_rule": "width"}),
    (("optimize", SCENARIO), "--method lagrangian", {"method": "lagrangian"}),
    (("optimize", SCENARIO), "--all-frames", {"all_frames": True}),
    (("optimize", AIRLINE), "--today 2027-03-01", {"today": "2027-03-01"}),
    (EVALUATE, "--method lp emsrb", {"compared": [["lp", True], ["emsrb", True]]}),
    (("optimize", SCENARIO), "--method probp", {"method": "probp"}),
    (EVALUATE, "--method davn,lagrangian", {"compared": [["davn", True], ["lagrangian", True]]}),
    (EVALUATE, "--compare-adjust", {"compared": [["dp", True], ["dp", False]]}),
    (EVALUATE, "--runs 999", {"runs": 999}),
    (EVALUATE, "--demand-cv 0.3", {"demand_cv": 0.3}),
    (EVALUATE, "--seed 3", {"seed": 3}),
    ((*EVALUATE, "--method", "lp", "--runs", 20), "--reoptimize 1", {"reoptimize": 1}),
    (RUNS["sensitivity"], "--seed 3", {"seed": 3}),
    (RUNS["sensitivity"], "--beta-scales 0.4 0.8 1.2 3", {"beta_scales": [0.4, 0.8, 1.2, 3]}),
    (RUNS["standard"], "--frat5 2", {"method": "hybrid", "frat5": [2]}),
    (RUNS["standard"], "--method hybrid --frat5 1.5,2.5", {"method": "hybrid", "frat5": [1.5, 2.5]}),
    (RUNS["forecast"], "--method conditional", {"method": "conditional"}),
    (RUNS["forecast"], "--method q", {"method": "q"}),
    ((*RUNS["standard"], "--method", "smoothing"), "--alpha 0.5", {"alpha": 0.5}),
    (RUNS["forecast"], "--sellup exponential", {"sellup": "exponential"}),
    (RUNS["calibrate"], "--sellup free", {"sellup": "free"}),
    (RUNS["simulate"], "--trials 1", {"trials": 1}),
    (RUNS["simulate"], "--departures 290", {"departures": 290}),
    (RUNS["simulate"], "--burn 50", {"burn": 50}),
    (RUNS["simulate"], "--seed 3", {"seed": 3}),
    (RUNS["simulate"], "--scenario open", {"scenarios": {"open": {"X": "fcfs"}}}),
]
