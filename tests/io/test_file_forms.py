"""Text files and frames as people save them: each reads as its clean twin, or is refused with the cause."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fareadj_jax as fa
from fareadj_jax.io.files.data_frames import to_pandas
from tests.io.test_reading import folder_of, problems
from tests.scenarios import one_leg

HEADER = ["leg", "capacity", "class", "fare", "demand", "sd"]
ROWS = [
    ["0012", "1500", "Y", "1234.5", "4.25", "2"],
    ["NA", "20", "Y", "300", "8", "3"],
    ["SK 123", "30", "Y", "1200", "0.5", "1"],
    ["Zürich", "40", "Q", "99.9", "12", "4"],
]
CLEAN = "".join(",".join(row) + "\n" for row in [HEADER, *ROWS])
LOCAL = CLEAN.replace(",", ";").replace(".", ",")


def assert_is_the_sample(network):
    products = network.products
    assert network.legs == network.paths == ("0012", "NA", "SK 123", "Zürich")
    assert network.capacity.tolist() == [1500, 20, 30, 40]
    assert [network.classes[k] for k in products.fare_class] == ["Y", "Y", "Y", "Q"]
    assert products.fare.tolist() == [1234.5, 300, 1200, 99.9]
    assert products.product_demand.tolist() == [4.25, 8, 0.5, 12]
    assert products.variance.tolist() == [4, 9, 1, 16]


@pytest.fixture
def saved(tmp_path):
    def save(text, name="table.csv"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return save


def headed(line):
    return line + CLEAN[CLEAN.index("\n") :]


def ladder(*fares, separator=";", demand="1"):
    rows = (["A", "9", f"C{k}", f'"{fare}"', demand] for k, fare in enumerate(fares))
    return "".join(separator.join(row) + "\n" for row in [HEADER[:5], *rows])


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.encode("cp1252"),
    "Unicode text": LOCAL.replace(";", "\t").replace("\n", "\r\n").encode("utf-16"),
    "separate accents": CLEAN.replace("ü", "u\u0308"),
    "no-break space": CLEAN.replace("SK 123", "\xa0SK\xa0123\u200b"),
    "bars": CLEAN.replace(",", "|"),
    "sep line": "sep=;\n" + LOCAL,
    "unusual sep line": "sep=~\r\n" + CLEAN.replace(",", "~"),
    "mixed line ends": CLEAN.replace("2\n", "2\r").replace("3\n", "3\r\n").replace("1\n", "1\r\r\n"),
    "no last line end": CLEAN[:-1],
    "DOS end": CLEAN + "\x1a",
    "decimal commas": LOCAL,
    "quoted decimal commas": '"' + LOCAL.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("1500", '"1,500"'),
    "thousands points": LOCAL.replace("1234", "1.234").replace("1500", "1.500").replace("1200", "1.200"),
    "thousands spaces": LOCAL.replace("1234", "1\u202f234").replace("1500", "1 500"),
    "thousands apostrophes": CLEAN.replace("1234", "1\u2019234").replace("1200", "1'200"),
    "dollars": CLEAN.replace("1200", '"$1,200.00"').replace("300", "USD 300").replace("99.9", "$ 99.90"),
    "euros": LOCAL.replace("1234,5", "1.234,50 €").replace("300", "300 EUR").encode("cp1252"),
    "full-width digits": CLEAN.replace("300", "\uff13\uff10\uff10"),
    "exponents": CLEAN.replace("1200", "1.2E+03").replace("1500", "1500.0"),
    "title": "Fares; by leg, class, and more\n\n" + LOCAL,
    "title with quotes": 'The "big" one, 12" wide\n' + CLEAN,
    "title over two lines": '"Fares\nin May",,\n' + CLEAN,
    "export details": "Flight,all\nExported,2026-01-05\nRows,4\n,,,,,\n" + CLEAN,
    "group names": "Flight,,Fare,,Demand,\n" + CLEAN,
    "empty rows": "\n\n" + CLEAN.replace("3\n", "3\n\n   \n,,,,,\n") + ",,,,,\n\n",
    "empty columns": "," + CLEAN.replace(",", ",,").replace("\n", ",,\n,"),
    "separators after the rows": CLEAN.replace("\n", ",\n").replace("sd,", "sd"),
    "spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "spaces around quotes": CLEAN.replace(",Y,", ', "Y" ,').replace("class", ' "class"'),
    "quotes in a note": CLEAN.replace("\n", ',12" wide\n'),
    "zeros kept by a formula": CLEAN.replace("0012", '="0012"'),
    "capitals": headed("LEG,Capacity,CLASS,Fare,DEMAND,Sd"),
    "usual headings": headed("Flight,Seats,Fare Class,Price,Mean Demand,Std Dev"),
    "units": headed('Flight No.,Capacity (seats),RBD,"Fare\n[€]",Demand (pax),Std. Dev.'),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_reads_as_a_clean_one(saved, form):
    assert_is_the_sample(fa.read_network(saved(FORMS[form])))


@pytest.mark.parametrize(
    ("form", "words"),
    [
        ("cp1252", "read as cp1252, which gives 'Zürich'"),
        ("title", "the header is row 3"),
        ("usual headings", "Fare Class as class"),
        ("thousands points", "read capacity '1.500' as 1500"),
    ],
)
def test_what_was_inferred_is_said(saved, form, words):
    assert words in "\n".join(fa.read_network(saved(FORMS[form])).notices)


@pytest.mark.parametrize("form", ["clean", "utf-8-sig", "empty columns", "spaces", "capitals"])
def test_nothing_is_said_of_a_plain_file(saved, form):
    assert not [notice for notice in fa.read_network(saved(FORMS[form])).notices if "table.csv" in notice]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("São Paulo \u2013 Málaga", "cp1252"),
        ("Łódź Kraków", "cp1250"),
        ("Москва Казань", "cp1251"),
        ("Αθήνα Θεσσαλονίκη", "cp1253"),
        ("東京から札幌", "cp932"),
    ],
)
def test_a_code_page_is_guessed(saved, name, encoding):
    assert name in fa.read_network(saved(CLEAN.replace("Zürich", name).encode(encoding))).legs


def test_a_stated_encoding_replaces_the_guess_but_spares_utf8(tmp_path):
    folder = folder_of(tmp_path)
    (folder / "paths.csv").write_bytes((folder / "paths.csv").read_text("utf-8").encode("mac_roman"))
    assert "--encoding" in problems(folder)[0].remedy
    network = fa.read_network(folder, encoding="mac_roman")
    assert network.paths == ("SK 1", "Zürich")
    assert not any("paths.csv" in notice for notice in network.notices)


@pytest.mark.parametrize("options", [{"encoding": "klingon"}, {"encoding": "hex"}, {"decimal": ";"}])
def test_an_unknown_option_is_refused(saved, options):
    with pytest.raises(fa.InputError, match=next(iter(options))):
        fa.read_network(saved(CLEAN), **options)


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(("typed", "point", "comma"), [("1,200", 1200, 1.2), ("1.200", 1.2, 1200)])
def test_an_ambiguous_number_needs_the_option(saved, separator, typed, point, comma):
    file = saved(ladder("1", typed, separator=separator))
    [problem] = problems(file)
    assert (problem.row, problem.column) == (3, "fare")
    assert f"'{typed}' is ambiguous" in problem.fault
    assert "--decimal" in problem.remedy
    assert fa.read_network(file, decimal="point").products.fare.tolist() == [point, 1]
    assert fa.read_network(file, decimal="comma").products.fare.tolist() == [comma, 1]


@pytest.mark.parametrize(
    ("text", "fares"),
    [
        (ladder("1,200", "0.5"), [1200, 0.5]),
        (ladder("1,200", "0,5"), [1.2, 0.5]),
        (ladder("1.200", demand="2,5"), [1200]),
        (ladder("1.200", demand="2.5"), [1.2]),
        (ladder("1,200,300", "1,200"), [1200300, 1200]),
        (ladder("₹1,23,456"), [123456]),
        (ladder("7", separator=",", demand="1.200"), [7]),
    ],
)
def test_other_cells_settle_the_decimal_mark(saved, text, fares):
    assert fa.read_network(saved(text)).products.fare.tolist() == fares


def test_the_file_outranks_the_option_and_says_so(saved):
    network = fa.read_network(saved(ladder("1.200", demand="2.5")), decimal="comma")
    assert network.products.fare.tolist() == [1.2]
    assert "'1.200' as 1.2" in network.notices[0]


def test_a_number_far_down_is_read_as_carefully_as_the_first(saved):
    rows = "leg;capacity;class;fare;demand\n" + "".join(f"L{k};9;Y;100;1\n" for k in range(900))
    assert problems(saved(rows + "Z;9;Y;1.200;1\n"))[0].row == 902
    assert fa.read_network(saved(rows + "Z;9;Y;1.200;0,5\n")).products.fare[-1] == 1200


REFUSED = [
    (ladder("1.5", "2.5", "3,5"), 4, "fare", "different decimal marks"),
    (ladder("$5", "€4"), 3, "fare", "is not in $"),
    *(
        (ladder(typed), 2, "fare", "not a finite")
        for typed in ("1,2,3", "12 34", "10²", "(5)", "5%", "12 MAR")
    ),
    (ladder("\u22125"), 2, "fare", "negative"),
    (ladder("5", demand="$5"), 2, "demand", "not a finite"),
    (CLEAN + "Total,1590,,2834.4,24.75,\n", 6, "leg", "totals row"),
    (CLEAN + "NA,20,Subtotal,300,8,3\n", 6, "class", "totals row"),
    (CLEAN + ",1590,,2834.4,24.75,\n", 6, "leg", "totals row"),
    (CLEAN.replace(",8,", ",,"), 3, "demand", "empty"),
    ("Fares\n\n" + CLEAN.replace("300", "x"), 5, "fare", "'x' is not"),
    ("A,1,Y,2,3,4\n" + CLEAN, 1, None, "looks like data"),
    (CLEAN.replace("1200,0.5,1", "1,200,0.5,"), 4, None, "7 cells"),
    (CLEAN.replace("\n", ",\n").replace("1200", "1,200"), 4, None, "8 cells"),
    (CLEAN.replace("NA", '"NA').replace("SK 123", 'SK 123"'), 3, "leg", "closes in a later row"),
    (CLEAN.encode().replace(b"NA", b"N\xc4"), 3, None, "not valid utf-8"),
    (headed("flight,capacity,class,fare,demand,route"), 1, "route", "both this and flight"),
    (headed("leg,capacity,class,fare,Demand (000s),sd"), 1, "Demand (000s)", "looks like demand"),
    (headed("leg,capacity,class,fare,demand,DCP"), 1, "DCP", "looks like days_prior"),
    (headed("leg,capacity,class,fare,demand,Std Dve"), 1, "Std Dve", "looks like sd"),
    *(
        (headed(f"leg,capacity,class,fare,product_demand,{slip}"), 1, slip, "looks like")
        for slip in (
            "price_demnad",
            "prize demand",
            "price_dmd",
            "Demand (price)",
            "Buy-down demand",
            "Priceable",
        )
    ),
    (
        "leg,capacity,class,fare,demand,family\nA,1,Y,2,1,Flex\nA,1,Q,1,1,flex\n",
        3,
        "family",
        "nearly the same",
    ),
    (CLEAN.replace("99.9,12,4\n", "1,200,12,"), 5, None, "7 cells"),
    (CLEAN.replace("sd", "sd" + ",x" * 900) + "\n" * 9000, None, None, "far fewer cells"),
    (b"", None, None, "empty"),
    (b"\0" * 99, None, None, "not a text file"),
    (b"\xd0\xcf\x11\xe0", None, None, "xls workbook"),
    ("leg," * 1001, 1, None, "limit is 1,000"),
]


@pytest.mark.parametrize(("text", "row", "column", "words"), REFUSED, ids=[case[3] for case in REFUSED])
def test_a_doubtful_file_is_refused_with_its_cause(saved, text, row, column, words):
    problem = problems(saved(text))[0]
    assert (problem.row, problem.column) == (row, column)
    assert words in problem.fault


def test_two_files_must_share_a_currency(saved):
    [problem] = problems(saved(ladder("$5"), "a.csv"), saved(ladder("£5").replace("A;", "B;"), "b.csv"))
    assert "one currency" in problem.remedy


def test_our_own_heading_outranks_another_spelling(saved):
    network = fa.read_network(saved(CLEAN.replace("\n", ",7\n").replace("sd,7", "sd,Price")))
    assert_is_the_sample(network)
    assert "ignored the column Price" in network.notices[0]


def test_names_that_nearly_match_are_pointed_out(saved):
    network = fa.read_network(saved(CLEAN.replace("NA", "sk123")))
    assert "'SK 123' and 'sk123' are taken to be different" in network.notices[0]


def test_a_folder_forgives_spelling_but_not_a_near_miss(tmp_path):
    folder = folder_of(tmp_path)
    (folder / "sellup.csv").rename(folder / "Sell-Up.csv.txt")
    assert fa.read_network(folder).sellup.demand.sum() == 5
    (folder / "Sell-Up.csv.txt").rename(folder / "selup.csv")
    assert "looks like sellup" in problems(folder)[0].fault


def test_repeating_rows_in_every_frame_has_a_limit():
    products = pl.DataFrame({"leg": np.arange(60_000), "capacity": 1, "class": "Y", "fare": 1})
    sellup = pl.DataFrame({"path": 0, "days_prior": np.arange(1000), "demand": 1, "beta": 1})
    assert "limit is 50,000,000" in problems(products, sellup)[0].fault


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame,
        lambda frame: frame.astype(object),
        lambda frame: frame.astype(str),
        lambda frame: frame.convert_dtypes().astype({"class": "category"}),
        lambda frame: frame.set_index(["leg", "class"]),
        lambda frame: frame.iloc[::-1].reindex([3, 9, 2, 1, 0]),
        lambda frame: frame.assign(fare=[1234.5, "$300", 1200, " 99.9"], note=[[1], None, {}, 2]),
    ],
    ids=["plain", "objects", "text", "nullable", "index", "empty row", "mixed"],
)
def test_a_pandas_frame_is_a_source(change):
    frame = pd.DataFrame(ROWS, columns=HEADER).astype({"capacity": int, "fare": float, "demand": float})
    assert_is_the_sample(fa.read_network(change(frame)))


def test_nan_in_pandas_is_an_empty_cell():
    frame = pd.DataFrame(
        {"leg": 12.0, "capacity": 5, "class": [1, 2], "fare": 9, "demand": 4, "sd": [1, np.nan]}
    )
    network = fa.read_network(frame)
    assert (network.legs, network.products.variance.tolist()) == (("12",), [1, 4])
    assert problems(frame.assign(demand=[1, np.nan]))[0].row == 2


def test_results_become_pandas_frames():
    table = pl.DataFrame(
        {"path": ["0012", "NA"], "seats": [1, 2], "fare": [0.5, None], "open": [True, False]}
    )
    expected = pd.DataFrame(
        {"path": ["0012", "NA"], "seats": [1, 2], "fare": [0.5, np.nan], "open": [True, False]}
    )
    [(name, frame)] = to_pandas({"fares": table, "absent": None}).items()
    pd.testing.assert_frame_equal(frame, expected)
    assert name == "fares"


def test_a_clean_file_loads_no_library_for_the_others(tmp_path):
    one_leg([2, 1], demand=1).write_csv(tmp_path / "a.csv")
    script = f"""
import sys, fareadj_jax, fareadj_jax.io.output.writer
fareadj_jax.read_network({str(tmp_path / "a.csv")!r})
print(*{{"pandas", "fastexcel", "xlsxwriter", "charset_normalizer"}} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""
