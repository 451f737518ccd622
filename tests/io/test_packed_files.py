"""Compressed files, archives, folders of parts and split tables: each is read whole, or named."""

import bz2
import gzip
import io
import json
import lzma
import shutil
import tarfile
import zipfile
from urllib.parse import quote

import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

import fareadj_jax as fa
from fareadj_jax.io.files import archives
from fareadj_jax.io.output.writer import write_results
from fareadj_jax.io.tables.frat5 import read_frat5
from fareadj_jax.io.tables.history import read_history
from tests.conftest import ROOT
from tests.io.test_file_forms import CLEAN, HEADER, ROWS, assert_is_the_sample
from tests.io.test_reader_properties import SEEDED, assert_read_or_refused
from tests.io.test_reading import GOOD, folder_of, problems

SPLIT = ROOT / "tests" / "cases" / "split-history"
SAMPLE = pl.read_csv(CLEAN.encode(), schema_overrides={"leg": pl.String})
SELLUP = pl.read_csv(GOOD["sellup"].encode())


def zipped(files):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return packed.getvalue()


def tarred(files):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, text in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(text.encode())
            archive.addfile(member, io.BytesIO(text.encode()))
    return packed.getvalue()


def written(frame, format):
    file = io.BytesIO()
    getattr(frame, f"write_{format}")(file)
    return file.getvalue()


def put(folder, files):
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    return folder


def said(network):
    return "\n".join(network.notices)


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda data: zipped({"export/a": data, "__MACOSX/export/._a": b"\0", "README.txt": "Hi"}),
}
FORMATS = {"csv": "csv", "pq": "parquet", "feather": "ipc", "arrows": "ipc_stream", "xlsx": "excel"}
FORMATS |= {"json": "json", "jsonl": "ndjson"}
TABLES = {f"{name}.csv": text for name, text in GOOD.items()}


@pytest.fixture(scope="module")
def checksum(tmp_path_factory):
    return fa.read_network(folder_of(tmp_path_factory.mktemp("clean"))).checksum()


@pytest.fixture
def no_sellup(tmp_path):
    (folder_of(tmp_path) / "sellup.csv").unlink()
    return tmp_path


@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.parametrize("format", FORMATS.values())
def test_any_format_in_any_packing_is_known_by_its_content(tmp_path, packer, format):
    put(tmp_path, {"download": PACKERS[packer](written(SAMPLE, format))})
    assert_is_the_sample(network := fa.read_network(tmp_path / "download"))
    assert network.files == (tmp_path / "download",)


@pytest.mark.parametrize("suffix", [*FORMATS, *(f"csv.{packer}" for packer in PACKERS), "parquet.gz", "dat"])
def test_a_table_in_a_folder_is_read_in_any_form(no_sellup, checksum, suffix):
    format, _, packer = suffix.partition(".")
    data = written(SELLUP, FORMATS.get(format, "csv" if format == "dat" else format))
    put(no_sellup, {f"sellup.{suffix}": PACKERS[packer](data) if packer else data})
    assert fa.read_network(no_sellup).checksum() == checksum


@pytest.mark.parametrize(
    "name", ["sellup.rds", "sellup.sas7bdat", "sellup.yaml", "sellup.csv.zst", "selup.pq"]
)
def test_a_table_in_another_form_is_refused_by_name(no_sellup, name):
    [problem] = problems(put(no_sellup, {name: b"\x28\xb5\x2f\xfd"}))
    assert name in str(problem)


@pytest.mark.parametrize(
    "name",
    [
        *("sellup.json", "sellup.rds", "sellup.py", "sellup.csv.bak", "sellup/part-0.csv", "extra.feather"),
        *("products_old.csv", "products_2025.csv", "products (1).csv", "more/legs.csv", "demand"),
    ],
)
def test_what_is_passed_over_in_a_folder_is_named(tmp_path, checksum, name):
    network = fa.read_network(put(folder_of(tmp_path), {name: "path\n"}))
    assert network.checksum() == checksum
    assert f"ignored {name.partition('/')[0]}" in said(network)


def test_results_and_notes_in_a_folder_need_no_notice(tmp_path):
    for folder in (folder_of(tmp_path), tmp_path / "results"):
        write_results(
            folder,
            {"path_fit": SELLUP, "standard_errors": SELLUP},
            {"format_version": 1, "command": "calibrate"},
            "csv",
            [],
        )
    (tmp_path / "summary.json").rename(tmp_path / "summary-of-calibrate.json")
    assert "ignored" not in said(fa.read_network(put(tmp_path, {"README.md": "", "run.py": ""})))


@pytest.mark.parametrize(
    "data",
    [
        zipped(TABLES),
        zipped({f"May\\net\\{name}.gz": gzip.compress(text.encode()) for name, text in TABLES.items()}),
        gzip.compress(tarred({f"./{name}": text for name, text in TABLES.items()})),
    ],
    ids=["zip", "nested", "tar"],
)
def test_an_archive_of_tables_is_a_folder(tmp_path, checksum, data):
    assert fa.read_network(put(tmp_path, {"net": data}) / "net").checksum() == checksum


def test_a_fault_in_an_archive_names_the_member(tmp_path):
    put(tmp_path, {"net.zip": zipped(TABLES | {"legs.csv": GOOD["legs"].replace("20", "x")})})
    problem = problems(tmp_path / "net.zip")[0]
    assert (problem.file, problem.row, problem.column) == (str(tmp_path / "net.zip/legs.csv"), 3, "capacity")


def test_a_compressed_benchmark_file(tmp_path):
    put(tmp_path, {"rm.txt.gz": gzip.compress(b"1\n1\n0 1 5\n1\n0 1 0 90\n0 [ 0 1 0 ] 0.5\n")})
    network = fa.read_network(tmp_path / "rm.txt.gz")
    assert (network.legs, network.products.fare.tolist(), network.steps) == (("0-1",), [90], 1)


@pytest.mark.parametrize("packer", ["gz", "bz2", "xz"])
def test_every_stream_of_a_file_is_read_or_refused(tmp_path, packer):
    first, second = (PACKERS[packer](part.encode()) for part in CLEAN.partition("NA")[::2])
    put(tmp_path, {"a": first + PACKERS[packer](b"NA") + second + bytes(8), "b": first + b"?" + second[1:]})
    assert_is_the_sample(fa.read_network(tmp_path / "a"))
    assert "damaged" in problems(tmp_path / "b")[0].fault


@pytest.mark.parametrize("packer", PACKERS)
def test_a_cut_or_huge_file_is_refused(tmp_path, monkeypatch, packer):
    put(tmp_path, {"cut": PACKERS[packer](CLEAN.encode())[:-9], "huge": PACKERS[packer](b"a" * 1001)})
    monkeypatch.setattr(archives, "MAX_UNPACKED_BYTES", 1000)
    assert "damaged" in problems(tmp_path / "cut")[0].fault
    assert "limit of 1,000 bytes" in problems(tmp_path / "huge")[0].fault


def test_the_members_of_an_archive_share_its_limit(tmp_path, monkeypatch):
    padded = {f"{name}.gz": gzip.compress(text.encode() + b"\n" * 400) for name, text in TABLES.items()}
    monkeypatch.setattr(archives, "MAX_UNPACKED_BYTES", 2000)
    assert "limit of 2,000" in problems(put(tmp_path, {"a": zipped(padded)}) / "a")[0].fault


def with_password(data):
    flags = data.index(b"PK\x01\x02") + 8
    return data[:flags] + b"\x01" + data[flags + 1 :]


REFUSED = {
    "password": with_password(zipped({"a.csv": CLEAN})),
    "not an xlsx": zipped({"mimetype": "spreadsheet", "content.xml": ""}),
    "no input table": zipped({"a.csv": CLEAN, "b.csv": CLEAN}),
    "ends too soon": tarred(TABLES)[:3072],
    "times over": gzip.compress(bz2.compress(gzip.compress(bz2.compress(gzip.compress(CLEAN.encode()))))),
    "R objects": gzip.compress(b"X\n\0\0\0\3"),
    "line 2 is not valid JSON": b'{"leg": "A"}\n{"leg": }\n',
    "fare appears twice": b'[{"leg": "A", "fare": 1, "fare": 2}]',
    "differ in length": b'{"leg": ["A"], "fare": [1, 2]}',
    "A is a key": b'{"fare": {"A": 1}, "demand": {"A": 2}}',
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, words):
    [problem] = problems(put(tmp_path, {"a": REFUSED[words]}) / "a")
    assert words in problem.fault
    assert problem.file == str(tmp_path / "a")


@SEEDED
@given(st.sampled_from([*PACKERS, "json", "ndjson"]), st.integers(0, 999), st.binary(max_size=3))
def test_any_damage_gives_the_table_or_a_refusal(tmp_path_factory, form, at, patch):
    data = PACKERS[form](CLEAN.encode()) if form in PACKERS else written(SAMPLE, form)
    at %= len(data)
    assert_read_or_refused(tmp_path_factory.getbasetemp() / "damaged", data[:at] + patch + data[at + 1 :])


@pytest.mark.parametrize("orient", ["records", "columns", "index", "split", "table", "list"])
def test_the_json_layouts_of_pandas(tmp_path, orient):
    frame = pd.DataFrame(ROWS, columns=HEADER).astype({"capacity": int, "demand": float})
    text = json.dumps(frame.to_dict("list")) if orient == "list" else frame.to_json(orient=orient)
    assert_is_the_sample(fa.read_network(put(tmp_path, {"a.json": text}) / "a.json"))


def test_json_with_a_comment_is_not_taken_for_csv(tmp_path):
    put(tmp_path, {"a.json": b"// May\n" + written(SAMPLE, "json")})
    assert "line 1 is not valid JSON" in problems(tmp_path / "a.json")[0].fault


def spark_files(frame, key, format="parquet"):
    files = {"_SUCCESS": "", "._SUCCESS.crc": "crc", "_common_metadata": "PAR1"}
    for (value,), part in frame.partition_by(key, as_dict=True, include_key=False).items():
        folder = f"{key}={'__HIVE_DEFAULT_PARTITION__' if value is None else quote(str(value))}"
        files[f"{folder}/part-00000-c000.snappy.{format}"] = written(part, format)
        files[f"{folder}/.part-00000-c000.snappy.{format}.crc"] = "crc"
    return files


@pytest.mark.parametrize("format", ["parquet", "csv"])
@pytest.mark.parametrize("key", ["leg", "class", "fare"])
def test_partitions_keep_their_column_and_its_names(tmp_path, key, format):
    files = spark_files(SAMPLE, key, format)
    assert_is_the_sample(fa.read_network(put(tmp_path / "export", files)))
    assert_is_the_sample(fa.read_network(put(tmp_path, {"a.zip": zipped(files)}) / "a.zip"))


def test_partitions_by_polars_and_a_partition_with_no_value(tmp_path):
    SAMPLE.write_parquet(tmp_path / "a", partition_by=["class", "leg"])
    assert_is_the_sample(fa.read_network(tmp_path / "a"))
    put(tmp_path / "b", spark_files(SAMPLE.with_columns(sd=pl.Series([2, None, 1, 4])), "sd"))
    assert fa.read_network(tmp_path / "b").products.variance.tolist() == [4, 8, 1, 16]


def test_parts_may_differ_in_their_types_and_their_order_of_columns(tmp_path):
    parts = [SAMPLE[0], SAMPLE[1].cast({"fare": int}), SAMPLE[2].cast(pl.String), SAMPLE[3, ::-1], SAMPLE[:0]]
    put(tmp_path, {f"{k}.parquet": written(part, "parquet") for k, part in enumerate(parts)})
    assert_is_the_sample(fa.read_network(tmp_path))


@pytest.mark.parametrize("name", ["sellup", "sellup.parquet"])
def test_a_folder_of_parts_in_a_network_folder(no_sellup, checksum, name):
    put(no_sellup / name, spark_files(SELLUP, "path"))
    assert fa.read_network(no_sellup).checksum() == checksum


def test_a_fault_in_a_part_names_that_part_and_its_row(tmp_path):
    put(tmp_path, {"part-0": written(SAMPLE[:3], "parquet"), "part-1": written(SAMPLE[3:0:-2], "parquet")})
    [problem] = problems(tmp_path)
    assert (problem.file, problem.row) == (str(tmp_path / "part-1"), 2)
    assert f"duplicate of {tmp_path / 'part-0'}, row 2" in problem.fault


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("_delta_log/0.json", "Delta table"),
        ("_temporary/0", "not finished"),
        ("old/part-0.parquet", "lies among the parts"),
        ("part-1.parquet", "cannot be read"),
    ],
)
def test_parts_that_may_not_be_the_whole_table_are_refused(no_sellup, name, words):
    put(no_sellup / "sellup", {"part-0.parquet": written(SELLUP, "parquet"), name: ""})
    assert words in problems(no_sellup)[0].fault


@pytest.mark.parametrize("name", ["products_2.csv", "Products 2.txt", "products-part02.csv", "products2.csv"])
def test_numbered_files_are_one_table(tmp_path, checksum, name):
    header, *rows = GOOD["products"].splitlines(keepends=True)
    network = fa.read_network(
        put(folder_of(tmp_path, products=header + rows[0]), {name: header + "".join(rows[1:])})
    )
    assert network.checksum() == checksum
    assert "together as the products table" in said(network)
    assert "duplicate of" in problems(folder_of(tmp_path))[0].fault


def test_numbered_sheets_are_one_table(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        SAMPLE[:2].write_excel(book, "Products")
        SAMPLE[2:].write_excel(book, "Products 2")
    assert_is_the_sample(fa.read_network(tmp_path / "a.xlsx"))


def test_a_split_history_forecasts_as_the_whole_one():
    split, whole = fa.forecast(SPLIT / "data"), fa.forecast(SPLIT / "whole.csv")
    assert split.products.equals(whole.products)
    assert len(split.summary["settings"]["sources"]) == 2


@pytest.mark.parametrize(
    "names",
    [
        ("history_1.csv", "history_2.csv.gz"),
        ("history_2026-01.csv", "history2026-02.csv"),
        ("History.csv", "history Jan 2026.csv"),
        ("history_west.csv", "history east.csv"),
        ("history/jan.csv", "history/feb.csv"),
        ("year=2025/part-0.csv", "year=2026/part-0.csv"),
    ],
)
def test_the_ways_to_split_a_history(tmp_path, names):
    put(tmp_path, dict(zip(names, map(type(SPLIT).read_bytes, (SPLIT / "data").iterdir()), strict=True)))
    assert read_history(tmp_path).rows == 72


def test_a_history_split_over_sheets_or_in_an_archive(tmp_path):
    files = sorted((SPLIT / "data").iterdir())
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        for file, title in zip(files, ("History", "History 2026"), strict=True):
            pl.read_csv(file).write_excel(book, title)
    put(tmp_path, {"a.zip": zipped({file.name: file.read_bytes() for file in files})})
    assert [read_history(tmp_path / name).rows for name in ("a.xlsx", "a.zip")] == [72, 72]


def test_other_files_beside_a_history_are_named_and_overlaps_refused(tmp_path):
    whole = (SPLIT / "whole.csv").read_bytes()
    shutil.copytree(SPLIT / "data", folder_of(tmp_path), dirs_exist_ok=True)
    named = read_history(
        put(tmp_path, {"history_old.csv": whole, "history_notes.txt": "Hi", "may.csv": whole})
    )
    assert named.rows == 72
    assert "ignored may.csv," in said(named)
    assert "ignored history_notes.txt, history_old.csv." in said(named)
    with pytest.raises(fa.InputError, match=r"history_3.csv, row 2.*duplicate of .*history.csv, row 2"):
        read_history(put(tmp_path, {"history_3.csv": whole}))


def test_a_frat5_table_in_any_form(tmp_path):
    named = read_history(SPLIT / "whole.csv")
    days = named.history.days_prior
    curve = pl.DataFrame({"days_prior": days, "frat5": 1 + days})
    put(tmp_path, {"a.gz": gzip.compress(written(curve, "csv"))})
    for source in (tmp_path / "a.gz", put(tmp_path / "b", spark_files(curve, "days_prior"))):
        assert read_frat5(source, named)[0].tolist() == (1 + days[named.history.frame]).tolist()
