"""Workbooks in and out, and results that no spreadsheet takes for formulas."""

import csv
import re
import zipfile
from datetime import date

import numpy as np
import openpyxl
import polars as pl
import pytest
import xlsxwriter

import fareadj_jax as fa
from fareadj_jax.io.output.writer import write_results, write_table
from tests.conftest import ROOT
from tests.io.test_file_forms import HEADER, ROWS, assert_is_the_sample
from tests.io.test_reading import GOOD, folder_of, problems

SAMPLE = [HEADER, *([leg, int(seats), name, *map(float, rest)] for leg, seats, name, *rest in ROWS)]
NAMES = ["=1+1", "+A1", "-2", "@SUM(A1)", "'=x", "''-x", "'a", "a;=b", '="01"', "{=A1}", "<r><t>a</t></r>"]
NAMES += ["http://a.example", "_x0041_", "a\x1bb", "0012", "1e5", "TRUE", "#N/A", "NULL"]


@pytest.fixture
def book(tmp_path):
    def save(sheets, edit=lambda sheet: None, name="book.xlsx"):
        workbook = openpyxl.Workbook()
        workbook.remove(workbook.active)
        for title, rows in sheets.items():
            sheet = workbook.create_sheet(title)
            for row in rows:
                sheet.append(row)
        edit(sheet)
        workbook.save(tmp_path / name)
        return tmp_path / name

    return save


def cells_of(text):
    return list(csv.reader(text.splitlines()))


@pytest.mark.parametrize(
    "sheets",
    [
        {"Sheet1": SAMPLE},
        {"Sheet1": [HEADER, *ROWS]},
        {"Sheet1": [[], [None, "Fares for May"], [], *([None, *row] for row in SAMPLE)]},
        {"Sheet1": [[*row[:2], None, *row[2:]] for row in [*SAMPLE[:3], [None] * 6, *SAMPLE[3:]]]},
        {"Read me": [["Ask Kim"]], "Empty": [], "May": SAMPLE},
        {"Old": [HEADER, ["X", 1, "Y", 1, 1, 1]], "Products": SAMPLE},
        {"Sheet1": [[*row, "#N/A"] for row in SAMPLE]},
    ],
    ids=["numbers", "text", "title", "gaps", "notes", "named", "unused errors"],
)
def test_a_workbook_reads_as_a_clean_file(book, sheets):
    assert_is_the_sample(fa.read_network(book(sheets)))


@pytest.mark.parametrize("title", [str.title, lambda name: f"Sheet {list(GOOD).index(name)}"])
def test_sheets_are_tables_by_name_or_by_columns(book, tmp_path, title):
    network = fa.read_network(book({title(name): cells_of(text) for name, text in GOOD.items()}))
    assert network.checksum() == fa.read_network(folder_of(tmp_path)).checksum()


def test_a_folder_may_hold_workbooks(book, tmp_path):
    clean = fa.read_network(folder_of(tmp_path))
    (tmp_path / "legs.csv").unlink()
    book({"Notes": [["None"]], "Sheet1": cells_of(GOOD["legs"])}, name="legs.xlsx")
    network = fa.read_network(tmp_path)
    assert network.checksum() == clean.checksum()
    assert "ignored the sheet Notes" in "\n".join(network.notices)


def test_stored_numbers_are_exact_and_never_ambiguous(book):
    rows = [HEADER[:5], [12, 5, 1, 1.234, 1.234567891e-7], [12, 5, 2, "0,5", 2]]
    network = fa.read_network(book({"Sheet1": rows}))
    assert (network.legs, network.classes) == (("12",), ("1", "2"))
    assert network.products.fare.tolist() == [1.234, 0.5]
    assert network.products.product_demand.tolist() == [1.234567891e-7, 2]


def test_a_formula_gives_its_saved_value(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as workbook:
        sheet = workbook.add_worksheet()
        for row, cells in enumerate(SAMPLE):
            sheet.write_row(row, 0, cells)
        sheet.write_formula("D3", "=100*3", None, 300)
    assert_is_the_sample(fa.read_network(tmp_path / "a.xlsx"))


def test_formulas_that_were_never_calculated_are_refused():
    problem = problems(ROOT / "tests" / "cases" / "formula-placeholder" / "products.xlsx")[0]
    assert (problem.row, problem.column) == (2, "price_demand")
    assert "placeholder" in problem.fault
    assert "recalculate" in problem.remedy


def with_formulas(file, edit):
    with xlsxwriter.Workbook(file) as workbook:
        sheet = workbook.add_worksheet()
        for row, cells in enumerate(SAMPLE):
            sheet.write_row(row, 0, cells)
        edit(workbook, sheet)
    return file


@pytest.mark.parametrize(
    "edit",
    [
        lambda book, sheet: sheet.write_formula("F3", "=1+2"),
        lambda book, sheet: (book.set_calc_mode("manual"), sheet.write_formula("F3", "=1+2")),
        lambda book, sheet: (sheet.write_formula("D3", "=300", None, 300), sheet.write_formula("F3", "=3")),
        lambda book, sheet: sheet.write_array_formula("F3:F4", "{=E3:E4}"),
    ],
    ids=["one", "manual", "beside values", "array"],
)
def test_a_placeholder_is_not_taken_for_zero(tmp_path, edit):
    problem = problems(with_formulas(tmp_path / "a.xlsx", edit))[0]
    assert (problem.row, problem.column, "placeholder" in problem.fault) == (3, "sd", True)


def test_a_calculated_zero_is_read(tmp_path):
    def among_values(book, sheet):
        sheet.write_formula("F2", "=2", None, 2)
        sheet.write_formula("F3", "=0", None, 0)

    network = fa.read_network(with_formulas(tmp_path / "a.xlsx", among_values))
    assert network.products.variance.tolist() == [4, 0, 1, 16]
    assert "the formula in F3 is saved as 0" in network.notices[0]
    with_formulas(tmp_path / "a.xlsx", lambda book, sheet: sheet.write_formula("F3", "=0"))
    with zipfile.ZipFile(tmp_path / "a.xlsx") as source, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as resaved:
        for name in source.namelist():
            resaved.writestr(name, source.read(name).replace(b' fullCalcOnLoad="1"', b""))
    assert fa.read_network(tmp_path / "b.xlsx").products.variance.tolist() == [4, 0, 1, 16]


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda sheet: sheet.cell(5, 7, "#DIV/0!"), "holds an error"),
        (lambda sheet: sheet.cell(5, 7, "=1+1"), "no saved value"),
        (lambda sheet: sheet.merge_cells("G4:G5"), "merged"),
        (lambda sheet: sheet.merge_cells("F5:G5"), "merged"),
        (lambda sheet: sheet.cell(5, 7, date(2026, 5, 1)), "'2026-05-01' is not a finite number"),
        (lambda sheet: sheet.cell(5, 7, True), "not a finite number"),
    ],
)
def test_a_bad_cell_in_an_optional_column_is_not_taken_as_empty(book, edit, words):
    file = book({"May": [["Fares"], [], *([None, *row] for row in SAMPLE)]}, edit)
    [problem] = problems(file)
    assert (problem.file, problem.row, problem.column) == (f"{file}, sheet May", 5, "sd")
    assert words in problem.fault


@pytest.mark.parametrize(
    ("sheets", "edit", "words"),
    [
        ({"May": SAMPLE, "June": SAMPLE}, None, "both look like the products table"),
        ({"products": SAMPLE, "selup": cells_of(GOOD["sellup"])}, None, "looks like sellup"),
        ({"Sheet1": []}, None, "empty"),
        ({"Sheet1": [["a", "b"]]}, None, "fits none"),
        ({"Sheet1": SAMPLE}, lambda sheet: sheet.cell(1_000_000, 900, 1), "limit is 20,000,000 cells"),
    ],
)
def test_a_doubtful_workbook_is_refused(book, sheets, edit, words):
    assert words in problems(book(sheets, edit or id))[0].fault


def test_a_false_count_of_strings_does_not_end_the_process(book, tmp_path):
    with zipfile.ZipFile(file := book({"May": SAMPLE})) as source:
        parts = {name: source.read(name) for name in source.namelist()}
    parts["xl/sharedStrings.xml"] = b'<sst uniqueCount="99999999999"></sst>'
    with zipfile.ZipFile(file, "w") as target:
        for name, data in parts.items():
            target.writestr(name, data)
    assert "claims more than" in problems(file)[0].fault


def test_a_hidden_sheet_is_read_only_by_name(book):
    hidden = book({"May": SAMPLE, "June": SAMPLE}, lambda sheet: setattr(sheet, "sheet_state", "hidden"))
    assert_is_the_sample(fa.read_network(hidden))


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
def test_our_own_tables_read_back_unchanged(tmp_path, suffix):
    fares = np.geomspace(1e-9, 1e9, len(NAMES)) / 3
    table = pl.DataFrame({"leg": sorted(NAMES), "capacity": 5, "class": "-", "fare": fares, "demand": 1.234})
    write_table(table, tmp_path / f"products{suffix}")
    network = fa.read_network(tmp_path)
    assert (network.legs, network.classes) == (tuple(sorted(NAMES)), ("-",))
    # A workbook stores 16 significant digits.
    np.testing.assert_allclose(network.products.fare, fares, rtol=1e-15 if suffix == ".xlsx" else 0)
    assert set(network.products.product_demand) == {1.234}


@pytest.mark.parametrize("separator", ",;\t")
def test_no_csv_cell_is_a_formula_in_any_locale(tmp_path, separator):
    names = [*NAMES, "a\t=b", 'a;"=b', "a\n=b", " =a"]
    table = pl.DataFrame({"=name": names, "kind": pl.Series(names, dtype=pl.Categorical)})
    write_table(table, tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(encoding="utf-8", newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
    assert len(cells) > len(names)
    assert not [cell for cell in cells if re.match(r"\s*[=+\-@]", cell)]


def test_negative_numbers_stay_numbers(tmp_path):
    write_table(pl.DataFrame({"path": "-A", "adjusted_fare": -1.5}), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text() == "path,adjusted_fare\n'-A,-1.5\n"


def test_a_workbook_of_results_has_text_numbers_and_flags(tmp_path):
    table = pl.DataFrame({"path": NAMES[:2], "fare": [-1.5, None], "efficient": [True, False]})
    files = write_results(tmp_path, {"fares": table}, {"command": "optimize"}, "xlsx", [])
    assert sorted(tmp_path.iterdir()) == files == [tmp_path / "fares.xlsx", tmp_path / "summary.json"]
    sheet = openpyxl.load_workbook(files[0])["fares"]
    assert list(sheet.values) == [tuple(table.columns), *table.rows()]
    assert [cell.data_type for cell in sheet[2]] == ["s", "n", "b"]


@pytest.mark.parametrize("cells", [np.zeros(1 << 20), ["a" * 32_768]], ids=["rows", "letters"])
def test_results_that_do_not_fit_a_workbook_are_refused(tmp_path, cells):
    with pytest.raises(fa.InputError, match="csv or parquet"):
        write_results(tmp_path, {"fares": pl.DataFrame({"a": cells})}, {"command": "optimize"}, "xlsx", [])
    assert not list(tmp_path.iterdir())
