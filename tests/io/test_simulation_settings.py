"""Reading the simulator's TOML and PassengerSim's YAML."""

import copy
import gzip
import random as stdlib_random
import tomllib

import jax
import numpy as np
import pytest
import yaml

from fareadj_jax import InputError
from fareadj_jax.io.config.study import read_study
from tests.simulated import CONFIGS, NETWORK_D, duopoly

BASE = """
simulation_controls: {num_trials: 3, num_samples: 200, sys_k_factor: 0.1, mkt_k_factor: 0.2, tot_z_factor: 2,
  simple_k_factor: 0.3, pax_type_k_factor: 0.4, max_connect_time: 90, disable_ap: no}
choice_models:
  - {name: biz, kind: pods, emult: 1.5, basefare_mult: 2, restrictions: {r1: 0.5}, path_quality: [10, 0.1]}
carriers:
  - {name: NO, rm_system: E}
classes: [Y, 010]
dcps: [21, 7]
booking_curves:
  c1: {curve: {7: 1.0, 21: 0.4}}
places:
  OSL: {lat: 60, lon: 10}
  ON: {lat: 61, lon: 10}
  TOS: {lat: 63, lon: 10}
legs:
  - &leg {carrier: NO, fltno: 0012, orig: OSL, dest: ON, dep_time: 08:00, arr_time: 10:00, capacity: 50}
  - {<<: *leg, fltno: 2, orig: ON, dest: TOS, dep_time: 11:30, arr_time: 12:30}
  - {<<: *leg, fltno: 3, orig: ON, dest: TOS, dep_time: 11:31, arr_time: 00:30, arr_day: 1}
demands:
  - {orig: OSL, dest: TOS, segment: any, choice_model: biz, base_demand: 40, reference_price: 200, curve: c1}
fares:
  - {carrier: NO, orig: OSL, dest: TOS, booking_class: 010, price: 100, advance_purchase: 7, restrictions: R1}
  - {carrier: NO, orig: OSL, dest: TOS, booking_class: Y, price: 300, advance_purchase: 0, restrictions: []}
"""


@pytest.fixture
def write(tmp_path):
    def save(name, text):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return save


def refusal(*configs, **run):
    with pytest.raises(InputError) as caught:
        read_study(configs, run)
    return str(caught.value)


def test_settings_may_be_compressed_or_in_a_code_page(write):
    write(
        "base.yaml.gz",
        gzip.compress(
            BASE.replace("carrier: NO", "carrier: Zü").replace("name: NO", "name: Zü").encode("cp1252")
        ),
    )
    read = read_study([write("top.yaml.gz", gzip.compress(b"include: base.yaml.gz"))], {})
    assert read.study.paths == ("Zü 0012+2",)
    read = read_study([*read.files[-1:], write("more.toml", "# Zürich\nrun.trials = 7".encode("cp1252"))], {})
    assert read.study.run.trials == 7
    assert len(read.notices) == 2
    assert all("read as cp1252" in notice and "--encoding" not in notice for notice in read.notices)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_yaml_is_read_as_passengersim_means_it(write, encoding):
    read = read_study([write("base.yaml", BASE.replace("\n", "\r\n").encode(encoding))], {})
    study, world = read.study, read.study.scenarios[0].world
    assert (study.paths, study.classes, study.run.trials, read.notices) == (
        ("NO 0012+2",),
        ("Y", "010"),
        3,
        (),
    )
    assert [leg.arrives for leg in study.legs] == [600, 750, 1470]
    np.testing.assert_allclose(study.distance, [69.09, 138.19, 138.19], 1e-4)  # miles in a degree of latitude
    np.testing.assert_allclose(world.demand.noise, [0.1, 0.2, 0, 0.5])
    np.testing.assert_allclose(world.demand.disutility, [[30, 0, 0, 100]])
    np.testing.assert_allclose(world.demand.arrived[:, 0], [0.4, 1])
    assert study.fare.tolist() == [[300, 100]] and world.offers.rules[0].tolist() == [0, 1]
    assert world.airlines[0].on_sale[:, :, 0].tolist() == [[True, True], [True, False]]


def test_later_files_override(write):
    write("parts/base.yaml", BASE)
    write("parts/more.yaml", "include: base.yaml\nsimulation_controls: {num_trials: 5, tf_k_factor: 0.1}")
    top = write("top.yaml", "include: [parts/more.yaml]\npaths: [{legs: [0012, 3]}]")
    later = write("later.yml", "carriers: [{name: NO, rm_system: Z, load_factor_curve: x}]")
    assert "there is no system named Z" in refusal(top, later)
    own = write("own.toml", 'run = { trials = 7, burn = 50 }\nsystems.Z = { optimizer = "lp" }')
    read = read_study([top, later, own], {"burn": 60})
    assert (read.study.run.trials, read.study.run.burn, read.study.paths) == (7, 60, ("NO 0012+3",))
    assert read.settings.segments["biz"].emult == 1.5 and len(read.files) == 5 and not read.notices


def test_the_public_files_are_read(public_data):
    folder = public_data / "passengersim"
    read = read_study([folder / "3mkt" / "demo.yaml", folder / "standard-frat5.yaml"], {})
    assert (len(read.study.paths), read.study.run.burn, read.study.scenarios[0].systems) == (
        12,
        50,
        ("E", "E"),
    )
    assert not read.notices and read.settings.frat5["curve_C"][21] == 1.97


BOMB = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{k}: &a{k} [{', '.join([f'*a{k - 1}'] * 9)}]\n" for k in range(1, 30)
)
CHAIN = "a0: &a0 []\n" + "".join(f"a{k}: &a{k} [*a{k - 1}]\n" for k in range(1, 3000))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("include: other.yaml", "cycle: bad.yaml -> other.yaml -> bad.yaml"),
        ("include: [gone.yaml]", "gone.yaml: there is no such file"),
        (BOMB, "row 6: aliases expand to over"),
        (CHAIN, "nest over 40 deep"),
        ("a: " + "[" * 100_000, "nest"),
        ("a: &a [*a]", "lies inside itself"),
        ("a: 1\na: 2", "a appears twice"),
        ("a: 1\n---\nb: 2", "several YAML documents"),
        ("a: 1\n b: 2", "row 2: this is not YAML"),
        (b"a: \0\0\0\0", "not a text file"),
        (BASE.replace("num_trials: 3", "num_trials: many"), "simulation_controls.num_trials: 'many' cannot"),
        (BASE.replace("price: 300", "price: -3"), "fares, entry 2, price: '-3' cannot be used"),
        (BASE.replace("kind: pods", "kind: probit"), "choice_models.biz: the kind probit is not modelled"),
        (BASE.replace("21: 0.4", "20: 0.4"), "booking_curves.c1: the curve does not match the frames"),
    ],
    ids=range(14),
)
def test_bad_yaml_is_refused(write, text, message):
    write("other.yaml", "include: bad.yaml")
    assert message in refusal(write("bad.yaml", text))


def test_includes_that_double_at_each_level_are_read_once(write):
    write("0.yaml", BASE)
    files = [write(f"{k}.yaml", f"include: [{k - 1}.yaml, {k - 1}.yaml]") for k in range(1, 40)]
    assert len(read_study([files[29]], {}).files) == 31
    assert "includes nest over 32 deep" in refusal(files[-1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format_version = 2", "Upgrade fareadj"),
        ("[run\n", "this is not TOML"),
        ("run.trails = 2", "run.trails: there is no such setting here. Write trials"),
        ("run.trials = true", "run.trials: True cannot be used"),
        ("run.burn = 300", "run.burn: a burn of 300 leaves none"),
        ("passengers.multiplier = nan", "passengers.multiplier: nan cannot be used"),
        ("passengers.multiplier = 1e6", "passengers a departure, and the limit is 2,000,000"),
        ("curves.late = [0.5, 1]", "curves.late: the curve does not match the frames"),
        ("curves.late = [0, 0, 0, 0, 0, 0, 0, 2]", "curves.late, entry 8: 2 cannot be used"),
        ("curves.late = [0, 0, 0, 0, 0, 0, 0.2, 0.8]", "does not rise to 1"),
        ("systems.hybrid.frat5 = 0.5", "systems.hybrid.frat5: 0.5 is not a FRAT5"),
        ('systems.hybrid.unconstrain = "mean"', "unconstrain: 'mean' cannot be used. Write true, false"),
        ("systems.hybrid.explore = 5", "systems.hybrid.explore: 5 cannot be used"),
        ('systems.hybrid.forecast = "standard"', "need a hybrid forecast"),
        ('scenarios.hybrid.Green = "dp"', "scenarios.hybrid.Green: there is no carrier named Green"),
        ('carriers.Green = "dp"', "carriers.Green: Green has no path"),
        ('paths = [{ carrier = "Red", flights = [2, 1] }]', "paths, entry 1: the legs do not join up"),
        (
            'systems.x = { optimizer = "lp", forecast = "hybrid", sellup = "b.csv" }\nscenarios.x.Red = "x"',
            "no beta for Red 1+2",
        ),
    ],
)
def test_bad_toml_is_refused_in_the_file_that_has_the_fault(write, text, message):
    write("b.csv", "path,days_prior,beta\nRed 1,60,0.01\n")
    said = refusal(CONFIGS / "two_carriers.toml", write("bad.toml", text))
    assert message in said and ("bad.toml" in said or "limit" in said)


ODD = (
    None,
    "",
    "x",
    "-1",
    0,
    -1,
    2,
    0.5,
    1e300,
    10**30,
    float("nan"),
    True,
    [],
    {},
    [[]],
    [None],
    {"a": None},
)
ODD += ("\0", "9:99", "²:00", ["x", "x"], {"name": []}, {"-1": 1}, "1e-320", [{"name": "x"}], {1: 2})


def mutated(document, random):
    document = copy.deepcopy(document)
    for _ in range(random.choice([1, 1, 2, 4])):
        parent, key = document, random.choice(list(document))
        while isinstance(parent[key], dict | list) and parent[key] and random.random() < 0.8:
            parent = parent[key]
            key = random.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
        if random.random() < 0.2:
            del parent[key]
        else:
            parent[key] = copy.deepcopy(random.choice(ODD))
    return document


def garbled(text, random):
    start = random.randrange(len(text))
    noise = random.choice(
        ["", "&a ", "*leg", "<<: ", "!!x ", "? ", "\t", "\n", "[", "'", "\x85", "\x01", "---\n"]
    )
    return text[:start] + noise + text[start + random.choice([0, 1, 9]) :]


def test_any_input_gives_a_study_or_an_input_error(write, rounds=250):
    random, outcomes = stdlib_random.Random(7), set()
    theirs = yaml.load(BASE.replace("<<: *leg", "carrier: NO, capacity: 9"), yaml.BaseLoader) | {
        "include": [],
        "paths": [{"legs": ["0012", "2"]}],
    }
    hubs = tomllib.loads(NETWORK_D.read_text())
    hubs["hubs"]["cities"], toml = 1, (CONFIGS / "two_carriers.toml").read_text()
    makers = (
        lambda: write("any.yaml", yaml.safe_dump(mutated(theirs, random), sort_keys=False)),
        lambda: write("any.yaml", garbled(BASE, random)),
        lambda: write("any.toml", garbled(toml, random)),
        lambda: mutated(duopoly(), random),
        lambda: mutated(hubs, random),
    )
    for kind, make in [*enumerate(makers)] * rounds:
        try:
            world = read_study([make()], {}).study.scenarios[0].world
        except InputError as error:
            assert all(problem.fault and problem.remedy for problem in error.problems)
            outcomes.add((kind, "refused"))
        else:
            assert all(np.isfinite(part).all() for part in jax.tree.leaves((world.demand, world.airlines)))
            outcomes.add((kind, "read"))
    assert len(outcomes) == 2 * len(makers)
