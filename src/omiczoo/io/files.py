"""From a path to lines of text, whatever the compression, the encoding and the line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import wraps
from importlib import import_module
from itertools import chain
from typing import Any, ParamSpec, TypeVar, cast

from omiczoo.io.checks import notify
from omiczoo.io.limits import LIMITS, check_size
from omiczoo.validation.errors import InputError, listing

P = ParamSpec("P")
R = TypeVar("R")
PathLike = str | os.PathLike[str]

_COMPRESSIONS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_WITH_PARTS = (".xlsx", ".xlsm", ".h5ad", ".rds", ".rda", ".rdata")
_CHUNK = 2**18  # characters
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# An undecodable byte arrives as a surrogate. Western text has no long runs of them.
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_OTHER_SCRIPT = re.compile(r"[^\x00-\x7f]{4}")


_ENCODING: ContextVar[str | None] = ContextVar("encoding", default=None)


@contextmanager
def text_encoding(encoding: str | None) -> Iterator[None]:
    """Within this, every text file that has no byte-order mark is read in `encoding`."""
    token = _ENCODING.set(encoding or _ENCODING.get())
    try:
        yield
    finally:
        _ENCODING.reset(token)


def honours_encoding(function: Callable[P, R]) -> Callable[P, R]:
    """For a function that reads several kinds of file, and has the keyword `encoding`."""

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> R:
        with text_encoding(cast(str | None, options.get("encoding"))):
            return function(*arguments, **options)

    return call


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def is_paths(value: object) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0 and all(map(is_path, value))


def locate(path: PathLike) -> tuple[str, str | None]:
    """Check that a file can be read, and split off the part named in `book.xlsx#counts`."""
    if not is_path(path):
        raise InputError(f"Expected the path of a file, not a {type(path).__name__}.")
    name, part = os.path.expanduser(path), None
    whole, _, tail = name.rpartition("#")
    if not os.path.exists(name) and whole.lower().endswith(_WITH_PARTS):
        name, part = whole, tail
    if not os.path.exists(name):
        raise InputError(f"{name}: no such file. Check the path.")
    if os.path.isdir(name):
        raise InputError(f"{name} is a folder. Give the path of a file in it.")
    if not os.access(name, os.R_OK):
        raise InputError(f"{name} cannot be read. Check its permissions.")
    check_size(name, os.path.getsize(name), "bytes")
    return name, part


def is_workbook(path: str) -> bool:
    """Tell it from the content, since file names often mislead."""
    if not _is_zip(path):
        return False
    with damage_reported(path), zipfile.ZipFile(path) as archive:
        if "[Content_Types].xml" not in archive.namelist():
            return False
        unpacked = sum(member.file_size for member in archive.infolist())
    check_size(path, unpacked, "bytes of unpacked workbook")
    return True


def _is_zip(path: str) -> bool:
    if not os.path.isfile(path):
        return False  # a pipe, which can be read only once
    with open(path, "rb") as file:
        start = file.read(4)
    if start.startswith(b"\xd0\xcf\x11"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    return start == b"PK\x03\x04"


@contextmanager
def rereadable(path: str) -> Iterator[str]:
    """Yield the path itself, or that of a copy if it is a pipe, which can be opened only once."""
    if os.path.isfile(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        with open(path, "rb") as pipe, open(copy := os.path.join(folder, "pipe"), "wb") as file:
            shutil.copyfileobj(pipe, file)
        yield copy


def optional(module: str, extra: str, purpose: str) -> Any:
    """Import a library that one of the package's extras installs."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module}. Install it with: pip install 'omiczoo[{extra}]'"
        ) from None


@contextmanager
def damage_reported(path: str, *errors: type[Exception]) -> Iterator[None]:
    errors += (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
    try:
        yield
    except InputError:
        raise
    except errors as error:
        raise InputError(
            f"{path} is damaged or cut short ({error}). Copy or export it again."
        ) from None


@contextmanager
def open_bytes(path: str) -> Iterator[Any]:
    """Open a file, or what it compresses, as a stream that can `peek`."""
    with damage_reported(path), ExitStack() as stack:
        stream: Any = stack.enter_context(open(path, "rb"))
        if _is_zip(path) and not is_workbook(path):
            archive = stack.enter_context(zipfile.ZipFile(stream))
            stream = stack.enter_context(_only_member(archive, path))
        yield _decompressed(stream, stack)


def _decompressed(stream: Any, stack: ExitStack) -> Any:
    for mark, decompress in _COMPRESSIONS.items():
        if stream.peek(8).startswith(mark):
            stream = stack.enter_context(decompress(stream))
    return stream


def _only_member(archive: zipfile.ZipFile, path: str) -> Any:
    names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
    if len(names) != 1:
        raise InputError(f"{path} holds several files ({listing(names)}). Unpack it and give one.")
    with damage_reported(path, RuntimeError):
        return archive.open(names[0])


def read_lines(path: PathLike, encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """Yield each line that is not blank, with its number and without its line end."""
    return chain.from_iterable(_read_chunks(path, encoding or _ENCODING.get()))


def _read_chunks(path: PathLike, encoding: str | None) -> Iterator[Iterable[tuple[int, str]]]:
    """Many lines are checked at once, which is several times faster than one by one."""
    source, _ = locate(path)
    with open_bytes(source) as stream:
        start = stream.peek(64)[:64]
        chosen = _marked_encoding(start) or encoding
        if not chosen and start.startswith((b"\x89PNG", b"%PDF", b"RDX", b"X\n\0")):
            raise InputError(f"{source} is an image, a PDF or R data. Export it as text.")
        try:
            # Undecodable bytes pass through at first, so that a message can name their line.
            text = io.TextIOWrapper(stream, chosen or "utf-8", errors="surrogateescape")
        except LookupError:
            raise InputError(f"{encoding!r} is not an encoding. Try utf-8 or cp1252.") from None
        longest, size, count, guessed = LIMITS["characters on one line"], 0, 0, False
        with damage_reported(source, UnicodeError):
            while chunk := text.read(_CHUNK) + text.readline(longest + 1):
                lines = chunk.removesuffix("\n").split("\n")
                first, size, count = count + 1, size + len(chunk), count + len(lines)
                check_size(source, max(map(len, lines)), "characters on one line")
                check_size(source, count, "lines")
                check_size(source, size, "bytes")
                if (at := chunk.find("\0")) >= 0:
                    number = first + chunk.count("\n", 0, at)
                    raise InputError(
                        f"{source}, line {number}: this is binary data, not text. "
                        "Export the file as TSV or CSV."
                    )
                for at, line in enumerate(() if chunk.isascii() else lines):
                    if not line.isascii():
                        place = f"{source}, line {first + at}"
                        lines[at], guessed = _repair(line, place, chosen, guessed)
                numbered = enumerate(lines, first)
                if min(lines)[:1] > " " and "```" not in chunk:  # no line can be blank
                    yield numbered
                else:
                    yield [(n, s) for n, s in numbered if s.strip(" \t\x1a") and s[:3] != "```"]


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside most characters.
    zeros = start[::2].count(0), start[1::2].count(0)
    if min(zeros) == 0 and max(zeros) > len(start) / 4:
        return "utf-16-be" if zeros[0] else "utf-16-le"
    return None


def _repair(line: str, place: str, encoding: str | None, guessed: bool) -> tuple[str, bool]:
    """Reread a line that is not UTF-8 in Windows' Western code page, and say so the first time."""
    try:
        line.encode()
        return line.replace("\ufeff", ""), guessed
    except UnicodeEncodeError:
        repaired = line.translate(_WESTERN)
    remedy = "save it as UTF-8, or name the encoding, as in --encoding cp1251 (encoding= in Python)"
    if encoding or "\ufffd" in repaired or _OTHER_SCRIPT.search(line):
        raise InputError(f"{place} is not valid {encoding or 'UTF-8'} text. Please {remedy}.")
    if not guessed:
        word = next((word for word in repaired.split() if not word.isascii()), repaired)
        notify(
            f"{place} is not UTF-8, so it was read as Windows-1252, giving {word[:40]!r}. "
            f"If that is wrong, {remedy}."
        )
    return repaired, True
