"""From a path to UTF-8 text: limits, compression and encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import unicodedata
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType

from gpgraph.errors import GPGraphWarning, InputError

MOST_BYTES = 2**30
_CHUNK_BYTES = 2**26  # unpacked at a time, so that a file over the limit is refused before it fills the memory
_SAMPLE_BYTES = 2**22  # of a file, to tell its code page
SNIFFED_BYTES = 4096  # at the start of a file, to tell text from binary data

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "koi8_r", "cp932", "gb18030", "big5", "cp949", "cp874"]
# These differ too little from others to be guessed. One is used only if words from the job's other files match in it.
_ONLY_BY_PROOF = ["cp1250", "cp1254", "cp1257", "cp1258", "iso8859_2", "iso8859_5", "iso8859_7", "iso8859_15"]
_ONLY_BY_PROOF += ["cp850", "cp852", "cp866", "koi8_u", "mac_roman", "mac_cyrillic", "euc_jp"]


@dataclass(frozen=True)
class Hints:
    """What a job's files and flags show about the code page of a file that does not state one.

    Attributes:
        words: the words beyond ASCII whose spelling is certain.
        legacy: samples of all the files that are not Unicode, so that one guess serves them all.
    """

    words: frozenset[str] = frozenset()
    legacy: bytes = b""


@dataclass(frozen=True)
class FileOptions:
    """What the user has said about a job's files. Each field but the last two is the flag of that name.

    Attributes:
        node_elsewhere: the column of --node has been found in a list of stations, so the readings may lack it.
        hints: gathers the evidence for a code page. It reads the job's other files, so it is called only when needed.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dates: str | None = None
    header: bool | None = None
    missing: str | None = None
    ends: str | None = None
    timezone: str | None = None
    layer: str | None = None
    contiguity: str = "queen"
    node_elsewhere: bool = False
    hints: Callable[[], Hints] = Hints


def note(message: str) -> None:
    """Tell the user of an assumption, as a `GPGraphWarning`."""
    warnings.warn(message, GPGraphWarning, stacklevel=3)


def optional(module: str, path: object, extra: str = "files") -> ModuleType:
    """Import a module that `path` needs, or say which of gpgraph's extras has it."""
    try:
        return import_module(module)
    except ImportError:
        package = module.split(".")[0]
        raise InputError(
            f"{path} needs the package {package}: install gpgraph's {extra} extra, as in pip install '.[{extra}]'."
        ) from None


@contextmanager
def parsing(refusal: str) -> Iterator[None]:
    """Turn whatever another library's parser raises on a damaged file into an `InputError` that says `refusal`."""
    try:
        yield
    except (InputError, MemoryError, GPGraphWarning):
        raise
    except Exception:
        raise InputError(refusal) from None


def check_size(path: object, size: float) -> None:
    """Refuse content of more than `MOST_BYTES`."""
    if size > MOST_BYTES:
        raise InputError(f"{path} is over the limit of {MOST_BYTES / 2**30:g} GiB, unpacked: split it, or use Python.")


def _unpacking(file: io.BufferedReader) -> io.BufferedIOBase:
    start = file.peek(10)
    if start.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file)
    if re.match(rb"BZh\d1AY&SY", start):
        return bz2.BZ2File(file)
    return lzma.LZMAFile(file) if start.startswith(b"\xfd7zXZ\0") else file


def read_bytes(path: object) -> bytes:
    """The content, unpacked if it is gzip, bzip2 or xz."""
    chunks = []
    size = 0
    try:
        check_size(path, Path(str(path)).stat().st_size)
        with open(str(path), "rb") as file:
            source = _unpacking(file)
            for chunk in iter(lambda: source.read(_CHUNK_BYTES), b""):
                chunks.append(chunk)
                size += len(chunk)
                check_size(path, size)
    except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"{path} cannot be read ({error.strerror}): check the path.") from None
        raise InputError(f"{path} is a damaged compressed file: compress it again.") from None
    return b"".join(chunks)


def wide_encoding(data: bytes) -> str | None:
    """The name of the data's encoding if that is UTF-16 or UTF-32, and otherwise None."""
    for mark, name in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return name
    # UTF-16 with no mark has a zero byte in every ASCII character, always on the same side.
    head = data[:SNIFFED_BYTES]
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    one_sided = max(even, odd) > 4 * min(even, odd)
    frequent = max(even, odd) > len(head) // 16
    if not (one_sided and frequent):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def check_encoding(encoding: str) -> None:
    """Refuse a name that is no text encoding."""
    try:
        "".encode(encoding)
        b"a".decode(encoding, "ignore")
    except (LookupError, UnicodeError):
        raise InputError(f"The encoding {encoding!r} is not known: use a name such as utf-8 or cp1252.") from None


def to_utf8(
    data: bytes,
    path: object,
    encoding: str | None,
    fix: str = "name the --encoding",
    hints: Callable[[], Hints] = Hints,
) -> bytes:
    """Text in any encoding, as UTF-8 with no byte-order mark and with every line ending in a line feed.

    The encoding is the one that the file marks; or else the user's; or else UTF-8, if the file is valid in it; or
    else a code page, with a note.

    Args:
        data: the file's content.
        path: for messages.
        encoding: the user's choice, or None.
        fix: what the user can do about a wrong guess.
        hints: gives the evidence for a code page.

    Returns:
        The text.
    """
    if encoding is not None:
        check_encoding(encoding)
    marked = wide_encoding(data) or ("utf-8" if data.startswith(codecs.BOM_UTF8) else None)
    if marked or not data.isascii():
        data = _recoded(data, path, marked or encoding, fix, hints)
    if b"\0" in data:
        raise InputError(f"{path} is not a text file: save it as CSV, xlsx or Parquet.")
    if marked:
        data = data.replace(codecs.BOM_UTF8, b"")  # files that were joined have one each
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").removesuffix(b"\x1a")  # DOS's end-of-file mark
    return data


def _recoded(data: bytes, path: object, encoding: str | None, fix: str, hints: Callable[[], Hints]) -> bytes:
    try:
        return data.decode(encoding or "utf-8").encode()
    except UnicodeError as error:
        line = data[: getattr(error, "start", 0)].count(b"\n") + 1
    proven = None if encoding else _proven_code_page(data, hints().words)
    if encoding or (proven is None and _mostly_utf8(data)):
        raise InputError(f"{path}, line {line}: this is not {encoding or 'UTF-8'} text; retype it, or {fix}.")
    code_page = proven or _guessed_code_page(hints().legacy or data)
    try:
        text = data.decode(code_page or "utf-8")
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8, and its code page is unclear: {fix}.") from None
    example = re.search(r"\w{0,12}[^\x00-\x7f]\w{0,12}", text)
    note(f"{path} is not UTF-8 and was read as {code_page}, giving {example and example[0]!r}; if wrong, {fix}.")
    return text.encode()


def _mostly_utf8(data: bytes) -> bool:
    """Whether most characters beyond ASCII are valid UTF-8. A code page would garble those to save a few others."""
    decoded = data.decode(errors="replace")
    beyond_ascii = len(decoded) - len(decoded.encode("ascii", "ignore"))
    return beyond_ascii > 2 * decoded.count("\ufffd")


def words_of(text: str) -> set[str]:
    """The words that have a character beyond ASCII."""
    words = re.findall(r"[\w\x80-\U0010ffff]+", unicodedata.normalize("NFC", text))
    return {word for word in words if not word.isascii()}


def _proven_code_page(data: bytes, words: frozenset[str]) -> str | None:
    """The code page under which the data have the most of `words`, if that is more than they have as UTF-8."""
    if not words:
        return None
    lines = [line for line in data[:_SAMPLE_BYTES].splitlines() if not line.isascii()]
    sample = b"\n".join(lines)[: _SAMPLE_BYTES // 16]  # it is decoded once for each code page
    names = ["utf-8", "cp1252", *_OTHER_SCRIPTS, *_ONLY_BY_PROOF]
    best = max(names, key=lambda name: len(words & words_of(sample.decode(name, "replace"))))
    return None if best == "utf-8" else best


def _guessed_code_page(data: bytes) -> str | None:
    """Windows-1252 if the bytes beyond ASCII come in ones and twos, as accents do; else the likeliest other script."""
    from charset_normalizer import from_bytes

    runs = re.findall(rb"[\x80-\xff]+", data[:_SAMPLE_BYTES])
    if sum(map(len, runs)) <= 2 * len(runs):
        return "cp1252"
    words = [word for word in re.findall(rb"[^\s,;]+", data[: _SAMPLE_BYTES // 4]) if not word.isascii()]
    best = from_bytes(b" ".join(words), cp_isolation=_OTHER_SCRIPTS).best()
    return None if best is None else best.encoding
