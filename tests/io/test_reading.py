"""What the tables mean, and how bad ones are refused."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from tests.scenarios import one_leg

GOOD = {
    "legs": "leg,capacity,sold\n0012,10,2\nNA,20,\n",
    "paths": "path,leg\nZürich,0012\nZürich,NA\nSK 1,NA\n",
    "products": "path,class,days_prior,fare,demand\nZürich,Y,9,300,4\nZürich,Q,9,100,8\nSK 1,Y,9,200,30\n",
    "sellup": "path,days_prior,demand,frat5\nZürich,9,5,2\n",
    "logit": "path,days_prior,arrivals,class,weight\nZürich,9,3,Y,0.5\nZürich,9,3,Q,2\n",
    "offers": "path,days_prior,open,class,demand\nSK 1,9,Y,Y,2\n",
}


def folder_of(tmp_path, **changed):
    for name, text in (GOOD | changed).items():
        (tmp_path / f"{name}.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return tmp_path


def fares(*sources, **options):
    return fa.optimize(fa.read_network(*sources, **options), method="lp").adjusted_fares


def problems(*sources):
    with pytest.raises(fa.InputError) as caught:
        fa.read_network(*sources)
    return caught.value.problems


@pytest.mark.parametrize(
    ("table", "old", "new", "row", "column", "words"),
    [
        ("products", ",fare,", ",cost,", 1, "fare", "missing"),
        ("products", "demand", "demnad", 1, "demnad", "looks like demand"),
        ("products", "demand", "Fare", 1, "Fare", "twice"),
        ("products", "300", "-300", 2, "fare", "-300 is negative"),
        ("products", "100", "inf", 3, "fare", "'inf' is not a finite"),
        ("products", "100", "ca. 100", 3, "fare", "'ca. 100' is not a finite"),
        ("products", ",30\n", ",NaN\n", 4, "demand", "not a finite"),
        ("products", ",30\n", ",1e6\n", 4, "demand", "limit is 100,000"),
        ("products", ",200,", ",,", 4, "fare", "empty"),
        ("products", "300", "1,300", 2, None, "6 cells"),
        ("products", "Q,9", '"Q,9', 3, None, "quote"),
        ("products", "30\n", "30\n\nSK 1,Y,9,250,1\n", 6, "class", "duplicate of row 4"),
        ("products", "30\n", "30\nSK 2,Y,9,250,1\n", 5, "path", "SK 2 is not in the paths table"),
        ("legs", "10,2", "10,-1", 2, "sold", "negative"),
        ("legs", "20,", "5001,", 3, "capacity", "limit of 5,000"),
        ("legs", "20,", "20.5,", 3, "capacity", "whole"),
        ("legs", "20,\n", "20,\nNA,20,\n", 4, "leg", "duplicate of row 3"),
        ("paths", "SK 1,NA", "SK 1,12", 4, "leg", "leg 12 is not in the legs table"),
        ("paths", "Zürich,NA", "Zürich,0012", 3, "leg", "duplicate"),
        ("sellup", "5,2", "5,1", 2, "frat5", "not above 1"),
        ("sellup", "5,2", "5,", 2, "beta", "neither"),
        ("sellup", "Zürich,9", "Zürich,8", 2, "days_prior", "no products row"),
        ("sellup", "Zürich", "Bern", 2, "path", "not in the products table"),
        ("sellup", "2\n", "2\nZürich,9,1,3\n", 3, "path", "duplicate"),
        ("logit", "3,Q", "4,Q", 3, "arrivals", "another row"),
        ("logit", "3,Q", "3,K", 3, "class", "no class K"),
        ("offers", "9,Y,", "9,Y|K,", 2, "open", "no class 'K'"),
        ("offers", "SK 1,9,Y,Y", "Zürich,9,Y,Q", 2, "class", "is not in Y"),
    ],
)
def test_a_fault_names_its_place(tmp_path, table, old, new, row, column, words):
    [problem] = problems(folder_of(tmp_path, **{table: GOOD[table].replace(old, new)}))
    assert (problem.file, problem.row, problem.column) == (str(tmp_path / f"{table}.csv"), row, column)
    assert words in problem.fault
    assert problem.remedy


def test_faults_of_every_kind_are_listed_at_once(tmp_path):
    changed = {
        "legs": GOOD["legs"].replace("10,2", "10,2.5"),
        "paths": GOOD["paths"] + "SK 1,XX\n",
        "products": GOOD["products"].replace("300", "-1").replace(",8", ",x") + "SK 1,Y,9,1,1\n",
    }
    found = {(problem.row, problem.column) for problem in problems(folder_of(tmp_path, **changed))}
    assert found == {(2, "sold"), (5, "leg"), (2, "fare"), (3, "demand"), (5, "class")}


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ([one_leg(np.arange(65.0), demand=1)], "limit of 64"),
        ([one_leg(np.ones(1001), demand=1, days_prior=np.arange(1001))], "limit is 1,000"),
        ([one_leg([2, 1], [5, 6], demand=1)], "has 6 here and 5 elsewhere"),
        ([one_leg([2, 1], demand=[1, None])], "Write 0"),
        ([one_leg([2, 1])], "no demand"),
        ([one_leg([2, 1], demand=1, structure="hybrid")], "not a structure"),
        ([one_leg([2, 1], demand=1).drop("capacity")], "no leg has a capacity"),
        ([one_leg([2, 1], demand=1).head(0)], "no products"),
        ([one_leg([2, 1], demand=-np.ones(2)).sample(99, with_replacement=True)], "94 more rows"),
        (
            [one_leg([2, 1], family=["a", "b"]), pl.DataFrame({"path": "A", "demand": 1, "beta": 1})],
            "several",
        ),
        ([one_leg([2, 1]), pl.DataFrame({"path": "A", "demand": 1, "beta": 1, "frat5": 9})], "Keep one"),
        ([one_leg([2, 1]), pl.DataFrame({"path": "A", "demand": 1, "beta": 1, "base_fare": 1e9})], "100,000"),
        (
            [
                pl.DataFrame({"leg": range(33), "capacity": 1}),
                pl.DataFrame({"path": "A", "leg": range(33)}),
                one_leg([1], demand=1).drop("capacity"),
            ],
            "limit of 32",
        ),
        ([pl.DataFrame({"a": [1]})], "fits none"),
        (["no such file.csv"], "no such file"),
    ],
)
def test_refusals(tables, words):
    assert words in "\n".join(map(str, problems(*tables)))


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace(",", ";").replace("\n", "\r\n").encode(),
        lambda text: text.replace(",", "\t").replace("\n", "\r").encode(),
        lambda text: ("sep=,\n" + text.replace(",", " , ") + ",\n\n").encode(),
        lambda text: (text[: text.index("\n")].replace("_", " ").title() + text[text.index("\n") :]).encode(),
    ],
    ids=["BOM", "UTF-16", "semicolons", "tabs", "spaces", "headings"],
)
def test_usual_ways_of_saving_give_the_same_result(tmp_path, save):
    clean = fares(folder_of(tmp_path))
    assert set(clean["path"]) == {"Zürich", "SK 1"}
    assert_frame_equal(fares(folder_of(tmp_path, **{name: save(text) for name, text in GOOD.items()})), clean)


def test_files_are_recognised_by_their_columns_in_either_format(tmp_path):
    files = [tmp_path / f"[{k}].parquet" for k in range(len(GOOD))]
    for file, text in zip(files, GOOD.values(), strict=True):
        pl.read_csv(text.encode(), infer_schema=False).write_parquet(file)
    assert_frame_equal(fares(*files), fares(folder_of(tmp_path)))


def test_structure_comes_from_the_column_then_the_option():
    table = one_leg([200, 100], demand=[1, 4])
    assert fares(table)["adjusted_fare"].to_list() == [200, 100]
    assert fares(table, structure="undifferentiated")["adjusted_fare"].to_list() == [200, 75]
    stated = table.with_columns(structure=pl.lit("Differentiated"))
    assert fares(stated, structure="undifferentiated")["adjusted_fare"].to_list() == [200, 100]


def test_fares_with_no_days_prior_hold_in_every_frame():
    sellup = pl.DataFrame({"path": "A", "days_prior": [20, 5], "demand": [8, 4], "frat5": [2.0, 1.5]})
    network = fa.read_network(one_leg([200, 100], product_demand=[2, 0]), sellup)
    table = fa.optimize(network, adjust=False, method="lp").adjusted_fares
    assert table["days_prior"].to_list() == [20, 20, 5, 5]
    assert_allclose(table["adjusted_demand"], [1 + 4, 4, 1 + 1, 3])
    assert any("spread evenly" in notice for notice in network.notices)


def test_a_class_off_sale_drops_out_of_the_choice():
    table = one_leg([200, 100, 200], days_prior=[9, 9, 2]).with_columns(pl.Series("class", ["Y", "Q", "Y"]))
    logit = pl.DataFrame({"path": "A", "days_prior": 2, "arrivals": 6, "class": ["Y", "Q"], "weight": [1, 9]})
    assert fares(table, logit).filter(days_prior=2)["adjusted_demand"].to_list() == [3]
    offers = pl.DataFrame(
        {"path": "A", "days_prior": 2, "open": ["Y", "Y|Q"], "class": "Y", "demand": [1, 9]}
    )
    assert fares(table, offers).filter(days_prior=2)["adjusted_demand"].to_list() == [1]
    assert fares(table, offers[1]).filter(days_prior=2)["adjusted_fare"].to_list() == [None]


def test_an_unknown_column_is_ignored_with_a_notice():
    assert "ignored the column comment" in fa.read_network(one_leg([1], demand=1, comment="hi")).notices[0]


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(list(GOOD)),
    st.integers(0, 100),
    st.integers(0, 6),
    st.sampled_from(
        [b"", b",", b"\n", b'"', b"-", b"0", b"|", b"\xff", b"\x00", b"1e400", b" ", b"\r", b"{"]
    ),
)
def test_any_damage_gives_a_result_or_a_refusal(tmp_path_factory, table, begin, length, patch):
    text = GOOD[table].encode()
    folder = folder_of(
        tmp_path_factory.mktemp("damaged"), **{table: text[:begin] + patch + text[begin + length :]}
    )
    try:
        outcome = np.isfinite(fares(folder)["adjusted_demand"].to_numpy()).all()
    except fa.InputError as error:
        outcome = all(problem.file and problem.remedy for problem in error.problems)
    assert outcome
