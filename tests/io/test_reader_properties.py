"""Whatever the bytes, the reader gives the table that was saved or a clear refusal."""

import csv
import io
import zipfile

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fareadj_jax as fa
from fareadj_jax.io.output.writer import write_table
from tests.io.test_file_forms import CLEAN, FORMS, HEADER

SEEDED = settings(max_examples=60, deadline=None, derandomize=True, database=None)
PIECES = [*",;\t\n\r\"'. -=%${}0\0\ufeff\xa0é", '""', "1,200", "1.200", "e9", "nan", "sep=", "Total", *HEADER]
NAMES = st.text("aZ09é東 ,;|\t\"'=+-@.<>&\\", min_size=1, max_size=6).filter(
    lambda name: name == name.strip()
)
STYLES = [("", "."), ("", ","), (",", "."), (".", ","), (" ", ","), ("'", ".")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


def assert_read_or_refused(file, data):
    file.write_bytes(data)
    try:
        products = fa.read_network(file).products
    except fa.InputError as error:
        assert error.problems
        for problem in error.problems:
            assert problem.remedy
            assert problem.file or problem.fault == "there are no products"  # it held another table
    else:
        assert np.isfinite([products.fare, products.product_demand, products.variance]).all()


def as_csv(rows, **layout):
    text = io.StringIO()
    csv.writer(text, **layout).writerows(rows)
    return text.getvalue()


@SEEDED
@given(st.binary(max_size=60) | st.lists(st.sampled_from(PIECES), max_size=30).map("".join).map(str.encode))
def test_any_bytes(folder, data):
    assert_read_or_refused(folder / "a.csv", data)
    assert_read_or_refused(folder / "a.csv", CLEAN.encode() + data)


@SEEDED
@given(
    st.sampled_from(list(FORMS)),
    st.lists(st.tuples(st.integers(0, 170), st.sampled_from(PIECES)), max_size=3),
)
def test_any_slips_in_any_form(folder, form, slips):
    data = FORMS[form] if isinstance(FORMS[form], bytes) else FORMS[form].encode()
    for at, piece in slips:
        data = data[:at] + piece.encode() + data[at + 1 :]
    assert_read_or_refused(folder / "a.csv", data)


@SEEDED
@given(
    st.sampled_from(["", "xl/workbook.xml", "xl/_rels/workbook.xml.rels", "xl/worksheets/sheet1.xml"]),
    st.integers(0, 9999),
    st.integers(0, 9),
    st.sampled_from([b"", b"9999999", b"ZZZZ", b"<", b'"', b"\xff", b"-"]),
)
def test_any_damage_to_a_workbook(folder, part, at, length, patch):
    def damaged(data):
        return data[: at % len(data)] + patch + data[at % len(data) + length :]

    whole, packed = folder / "whole.xlsx", io.BytesIO()
    if not whole.exists():
        write_table(pl.read_csv(CLEAN.encode()), whole)
    with zipfile.ZipFile(whole) as source, zipfile.ZipFile(packed, "w") as target:
        for name in source.namelist():
            target.writestr(name, damaged(source.read(name)) if name == part else source.read(name))
    assert_read_or_refused(folder / "a.xlsx", packed.getvalue() if part else damaged(packed.getvalue()))


@SEEDED
@given(
    st.lists(st.integers(0, 5_000) | st.integers(0, 10**9), min_size=1, max_size=4),
    st.sampled_from([0, 2, 3]),
    st.sampled_from(STYLES),
    st.sampled_from(",;\t"),
    st.sampled_from(["{}", "${}", "{} €"]),
)
def test_a_number_in_any_style_is_right_or_called_ambiguous(folder, amounts, places, style, separator, sign):
    fares, marks = [amount / 10**places for amount in amounts], dict(zip(b",.", style, strict=True))
    rows = [
        [k, 9, "Y", sign.format(f"{fare:,.{places}f}".translate(marks)), 1] for k, fare in enumerate(fares)
    ]
    (folder / "a.csv").write_bytes(as_csv([HEADER[:5], *rows], delimiter=separator).encode())
    try:
        network = fa.read_network(folder / "a.csv")
    except fa.InputError as error:
        assert all("ambiguous" in problem.fault for problem in error.problems)
        network = fa.read_network(folder / "a.csv", decimal="point" if style[1] == "." else "comma")
    assert network.products.fare.tolist() == fares


@SEEDED
@given(
    st.lists(st.text('a ,;"\n', max_size=5), min_size=1, max_size=5),
    st.sampled_from(",;\t"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from([[], [["Fares, May"], []]]),
)
def test_notes_in_any_layout_lose_no_row(folder, notes, separator, end, encoding, title):
    rows = [[f"Zü{k}", note, 9, "Y", k + 0.5, 1] for k, note in enumerate(notes)]
    text = as_csv([*title, ["leg", "note", *HEADER[1:5]], *rows], delimiter=separator, lineterminator="\n")
    (folder / "a.csv").write_bytes(text.replace("\n", end).encode(encoding))
    network = fa.read_network(folder / "a.csv")
    assert list(zip(network.legs, network.products.fare, strict=True)) == [(row[0], row[4]) for row in rows]


@SEEDED
@given(st.lists(NAMES, min_size=1, max_size=5, unique=True), st.sampled_from([".csv", ".xlsx"]))
def test_any_name_reads_back_as_written(folder, names, suffix):
    table = pl.DataFrame({"leg": names, "capacity": 1, "class": "Y", "fare": 1, "demand": 1})
    write_table(table, folder / f"a{suffix}")
    assert fa.read_network(folder / f"a{suffix}").legs == tuple(sorted(names))
