"""From a path to UTF-8 text: limits, compression, workbooks and encodings."""

import codecs
import csv
import gzip
import io
import re
import warnings
import zipfile
import zlib
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from gpgraph.errors import GPGraphWarning, InputError

MOST_BYTES = 2**30
MOST_COLUMNS = 100_000
MOST_LINE_BYTES = 2**24

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "koi8_r", "cp932", "gb18030", "big5", "cp949", "cp874"]


@dataclass(frozen=True)
class FileOptions:
    """What to assume where a file does not say. Each but the last is also a command-line flag."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dates: str | None = None
    header: bool | None = None
    missing: str | None = None
    timezone: str | None = None
    ends: str | None = None
    node_elsewhere: bool = False  # --node has been found in a list of stations, so the readings may lack it


def note(message: str) -> None:
    warnings.warn(message, GPGraphWarning, stacklevel=3)


def optional(module: str, path: Any, extra: str = "files") -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"{path} needs the package {module.split('.')[0]}: install gpgraph's {extra} extra.") from None


def check_size(path: Any, size: float) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{path} is over the limit of {MOST_BYTES / 2**30:g} GiB, unpacked: split it, or use Python.")


def read_bytes(path: Any) -> bytes:
    """The content, unpacked if it is gzip."""
    try:
        check_size(path, Path(path).stat().st_size)
        with open(path, "rb") as file:
            source: Any = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            chunks, size = [], 0
            while chunk := source.read(2**26):
                chunks.append(chunk)
                check_size(path, size := size + len(chunk))
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path} is a damaged gzip file: compress it again.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}): check the path.") from None
    return b"".join(chunks)


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, from a byte-order mark or from where the zero bytes fall."""
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    even, odd = head[:4096:2].count(0), head[1:4096:2].count(0)
    if marked or max(even, odd) <= max(4 * min(even, odd), len(head[:4096]) // 16):
        return marked
    return "utf-16-le" if odd > even else "utf-16-be"


def check_encoding(encoding: str) -> None:
    try:
        "".encode(encoding)
        b"a".decode(encoding, "ignore")
    except (LookupError, UnicodeError):
        raise InputError(f"The encoding {encoding!r} is not known: use a name such as utf-8 or cp1252.") from None


def to_utf8(data: bytes, path: Any, encoding: str | None, fix: str = "name the --encoding") -> bytes:
    """With no byte-order mark, and with every line ending in a line feed."""
    if encoding is not None:
        check_encoding(encoding)
    marked = wide_encoding(data) or ("utf-8" if data.startswith(codecs.BOM_UTF8) else None)
    encoding = marked or encoding  # the flag is for the files that do not say
    if marked or not data.isascii():
        try:
            data = data.decode(encoding or "utf-8").encode()
        except UnicodeError as error:
            if encoding is not None or _mostly_utf8(data):
                line = data[: getattr(error, "start", 0)].count(b"\n") + 1
                raise InputError(
                    f"{path}, line {line}: this is not {encoding or 'UTF-8'} text; retype it, or {fix}."
                ) from None
            data = _decode_legacy(data, path, fix).encode()
    if b"\0" in data:
        raise InputError(f"{path} is not a text file: save it as CSV, xlsx or Parquet.")
    data = data.replace(codecs.BOM_UTF8, b"") if marked else data
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").removesuffix(b"\x1a") if b"\r" in data else data


def _mostly_utf8(data: bytes) -> bool:
    """Then a code page would garble every good character for the sake of a few stray bytes."""
    decoded = data.decode(errors="replace")
    return len(decoded) - len(decoded.encode("ascii", "ignore")) > 2 * decoded.count("\ufffd")


def _decode_legacy(data: bytes, path: Any, fix: str) -> str:
    """Accents scattered through Latin text are taken for Windows-1252; runs of such bytes for another script."""
    from charset_normalizer import from_bytes

    runs = re.findall(rb"[\x80-\xff]+", data[: 2**22])
    encoding: str | None = "cp1252"
    if sum(map(len, runs)) > 2 * len(runs):
        best = from_bytes(
            b" ".join(re.findall(rb"[^\s,;]*[\x80-\xff][^\s,;]*", data[: 2**20])), cp_isolation=_CODE_PAGES
        ).best()
        encoding = None if best is None else best.encoding
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8, and its code page is unclear: {fix}.") from None
    example = re.search(r"\w{0,12}[^\x00-\x7f]\w{0,12}", text)
    note(f"{path} is not UTF-8 and was read as {encoding}, giving {example and example[0]!r}; if wrong, {fix}.")
    return text


def workbook_text(data: bytes, path: Any) -> bytes:
    """The first sheet that has anything in it, as tab-separated text."""
    openpyxl, out = optional("openpyxl", path), io.StringIO()
    try:
        check_size(path, sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            for row in sheet.iter_rows(values_only=True):
                csv.writer(out, delimiter="\t", lineterminator="\n").writerow(row)
                check_size(path, out.tell())
            if out.getvalue().strip():
                break
    except InputError:
        raise
    except Exception:  # openpyxl lets through whatever its zip and XML parsers raise
        raise InputError(f"{path} is not a readable xlsx workbook: save it again as xlsx or CSV.") from None
    if len(book.worksheets) > 1:
        note(f"{path} has {len(book.worksheets)} sheets; only {sheet.title!r} was read.")
    return out.getvalue().encode()
