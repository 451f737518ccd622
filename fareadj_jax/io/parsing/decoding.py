"""From the bytes of a text file to UTF-8."""

import codecs
import re
from typing import NamedTuple

from fareadj_jax.base.errors import InputError, InputProblem

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# What spreadsheets save. A short sample fits many rarer pages just as well.
LATIN_PAGES = ["cp1250", "cp1254", "cp1257", "cp850", "mac_roman"]
OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950"]
SAMPLE_BYTES = 1 << 16
# Signs that text read as cp1252 is something else: rare symbols, or words with no plain letter.
NOT_WESTERN = re.compile(r"[^\0-\x7fÀ-ÿŠšŽžŒœ€£¥°ºª–—‘’“”„…•«»®©™·´\xa0]|[À-ÿ]{3}|[£¥][^\W\d]")  # noqa: RUF001
IF_WRONG = "If that is wrong, name the encoding with --encoding."


class Advice(NamedTuple):
    """What the user can do about a wrong guess, about text that fits no encoding, and about other bytes."""

    if_wrong: str
    if_invalid: str
    if_binary: str


FOR_TABLES = Advice(
    IF_WRONG,
    "Name its encoding with --encoding, such as cp1252, or save it as CSV UTF-8",
    "Save it as CSV, Parquet or xlsx",
)


def to_utf8(
    name: str, data: bytes, stated: str | None, advice: Advice = FOR_TABLES
) -> tuple[bytes, tuple[str, ...]]:
    """The text, and a notice if its encoding is a guess. What the bytes prove outranks what is stated."""
    encoding = next((encoding for mark, encoding in MARKS if data.startswith(mark)), None)
    encoding = encoding or _unmarked_wide(name, data[:4096], advice)
    if encoding:
        return _decode(name, data, encoding, advice).encode(), ()
    if data.isascii():
        return data, ()
    try:
        data.decode()
    except UnicodeDecodeError:
        pass
    else:
        differs = stated and not codecs.lookup(stated).name.startswith("utf-8")
        return data, (f"{name}: read as UTF-8, which it is, and not as {stated}.",) if differs else ()
    if stated:
        return _decode(name, data, stated, advice).encode(errors="replace"), ()
    encoding = _guess(name, data, advice)
    text = _decode(name, data, encoding, advice)
    at = next((found.start() for found in re.finditer(r"[^\0-\x7f]", text)), 0)
    near = re.split(r'[,;\t\r\n"]', text[max(at - 20, 0) : at + 20])
    sample = next((word for word in near if not word.isascii()), "")
    notice = f"{name}: the text is not UTF-8, so it was read as {encoding}, which gives '{sample}'."
    return text.encode(), (f"{notice} {advice.if_wrong}",)


def _unmarked_wide(name: str, head: bytes, advice: Advice) -> str | None:
    """UTF-16 with no byte-order mark shows by its zero bytes."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if even + odd <= len(head) // 4:
        return None
    if min(even, odd) > max(even, odd) // 4:
        raise InputError(InputProblem("this is not a text file", advice.if_binary, name))
    return "utf-16-be" if even > odd else "utf-16-le"


def _decode(name: str, data: bytes, encoding: str, advice: Advice) -> str:
    try:
        return data.decode(encoding)
    except UnicodeError as error:
        before = data[: getattr(error, "start", 0)].decode(encoding, "ignore")
        row = len(re.findall("\r\n?|\n", before)) + 1
        raise InputError(
            InputProblem(f"the text is not valid {encoding}", advice.if_invalid, name, row)
        ) from error


def _guess(name: str, data: bytes, advice: Advice) -> str:
    lines = dict.fromkeys(line for line in data.splitlines() if not line.isascii())
    sample = b"\n".join(lines)
    sample = sample[: sample.find(b"\n", SAMPLE_BYTES) % (len(sample) + 1)][: 4 * SAMPLE_BYTES]
    as_utf8 = sample.decode(errors="replace")
    # Two-byte code pages give valid UTF-8 by chance, but seldom, and hardly ever inside a Latin word.
    mostly = len(re.findall(r"[^\0-\x7f]", as_utf8)) > 5 * as_utf8.count("\ufffd")
    if mostly or re.search("[A-Za-z][À-ž]|[À-ž][a-z]", as_utf8):
        return "utf-8"  # in part, so any code page would garble the rest: decoding names the row
    if not NOT_WESTERN.search(sample.decode("cp1252", "replace")):
        return "cp1252"
    import charset_normalizer

    # Words in Latin letters are mostly ASCII, and those in other scripts have none.
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{4,}", sample)))
    is_latin = 2 * in_runs < len(re.findall(rb"[\x80-\xff]", sample))
    pages = ["cp1252", *LATIN_PAGES] * is_latin + OTHER_PAGES
    best = charset_normalizer.from_bytes(sample, cp_isolation=pages, preemptive_behaviour=False).best()
    if best is None:
        raise InputError(
            InputProblem("the text is not UTF-8, and its encoding is unclear", advice.if_invalid, name)
        )
    return best.encoding
