"""Split a text file or a worksheet into rows of text cells."""

import csv
import datetime
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import chain, islice
from typing import Any, NamedTuple

from omiczoo.io.checks import notify
from omiczoo.io.files import PathLike, damage_reported, read_lines
from omiczoo.io.formats import FORMATS, by_headings, by_opening, require_kind
from omiczoo.io.formats.base import MATRIX, SAMPLE, TABLE, Block, Format, Lines, Record
from omiczoo.validation.errors import InputError, listing

# How many rows are looked at to tell a file's layout.
PREVIEW = 300
# What starts a remark: ours and most tools', and then the formats' own.
REMARKS = ("#", *(start for form in FORMATS for start in form.remarks))
_OPENING_LINES = 60
_MOST_REMARKS = 100_000


class Rows(NamedTuple):
    delimiter: str | None  # None for a worksheet
    take: Callable[[int], Block | None]  # the next so many rows, or None at the end
    format: Format | None = None  # if the first lines give it away


def open_text(path: PathLike, encoding: str | None = None) -> tuple[Format | None, Lines]:
    """Tell a file's format from its first lines, in the single pass that a pipe allows."""
    lines = read_lines(path, encoding)
    first = list(islice(lines, _OPENING_LINES))
    form = by_opening("".join(f"{line}\n" for _, line in first))
    if form is None:  # perhaps it has been through a spreadsheet
        rows = (re.split(r"[\t,;]", line[:1000].replace('"', "")) for _, line in first)
        form = by_opening(_as_text(rows))
    return form, chain(first, lines)


def text_rows(path: str, encoding: str | None) -> Rows:
    form, unread = open_text(path, encoding)
    require_kind(form, path, "a table of values", MATRIX, SAMPLE, TABLE)
    if form and form.rewrite:
        unread = form.rewrite(unread, path)
    preview = list(islice(unread, PREVIEW))
    while len(preview) < _MOST_REMARKS and is_mostly_remarks(line for _, line in preview):
        if not (more := list(islice(unread, PREVIEW))):
            break
        preview += more
    texts = [line for _, line in preview]
    if texts and texts[0].lstrip().lower().startswith(("<!doctype", "<html", "<?xml")):
        raise InputError(f"{path} is a web page or XML, not a table. Export it as TSV or CSV.")
    delimiter = _delimiter([line for line in texts if not line.startswith(REMARKS)] or texts)
    if form and form.header and not by_headings(_split(texts[0], delimiter)):
        header = form.header([_split(line, delimiter) for line in texts])
        preview.insert(0, (0, delimiter.join(header)))
    rest = chain(preview, unread)

    def take(count: int) -> Block | None:
        if not (lines := list(islice(rest, count))):
            return None
        return Block([line for _, line in lines], _split_lines(iter(lines), rest, delimiter, path))

    return Rows(delimiter, take, form)


def is_mostly_remarks(starts: Iterable[str]) -> bool:
    """Do these lines leave too few others to tell a file's layout?"""
    return sum(not start.startswith(REMARKS) for start in starts) < PREVIEW // 2


def worksheet_rows(path: str, name: str | None) -> Rows:
    unread = _worksheet_records(path, name)
    first = list(islice(unread, _OPENING_LINES))
    form = by_opening(_as_text(cells for _, cells in first if any(cells)), MATRIX)
    rest = chain(first, unread)

    def take(count: int) -> Block | None:
        records = list(islice(rest, count))
        return Block(None, iter(records)) if records else None

    return Rows(None, take, None if form is None or form.rewrite else form)


def _as_text(rows: Iterable[list[str]]) -> str:
    return "".join("\t".join(map(str.strip, row)).rstrip() + "\n" for row in rows)


def _delimiter(lines: list[str]) -> str:
    """Choose the mark that cuts the most lines into the same number of cells."""
    if 2 * sum("\t" in line.strip(" ") for line in lines) >= len(lines):
        return "\t"

    def agreeing(mark: str) -> int:
        widths = Counter(len(_split(line, mark)) for line in lines)
        return max((n for width, n in widths.items() if width > 1), default=0)

    def in_most(mark: str) -> bool:
        return 2 * sum(mark in line for line in lines) >= len(lines)

    # On a tie the semicolon wins, since commas in such a file are decimal marks.
    if marks := [mark for mark in ";,|" if in_most(mark)]:
        return max(marks, key=agreeing)
    return " " if in_most(" ") and agreeing(" ") >= 0.6 * len(lines) else "\t"


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(None if delimiter == " " else delimiter)
    line = line.strip() if delimiter == " " else line
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a quoted cell too long for the csv module
        return line.split(delimiter)


def _split_lines(
    lines: Iterator[tuple[int, str]], later: Iterator[tuple[int, str]], delimiter: str, path: str
) -> Iterator[Record]:
    for number, line in lines:
        if '"' not in line or line.count('"') % 2 == 0 or line.startswith(REMARKS):
            yield Record(number, _split(line, delimiter))
            continue
        # A quoted cell may run over several lines.
        rest = (f"{text}\n" for _, text in chain([(number, line)], lines, later))
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            yield Record(number, next(reader))
        except csv.Error:
            raise InputError(
                f"{path}, line {number}: a quotation mark is never closed. Close or remove it."
            ) from None


def _worksheet_records(path: str, name: str | None) -> Iterator[Record]:
    import openpyxl

    faults = (KeyError, ValueError, SyntaxError, TypeError)
    with open(path, "rb") as file, damage_reported(path, *faults):

        def worksheets(values: bool) -> list[Any]:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles, which are of no interest
                return openpyxl.load_workbook(file, read_only=True, data_only=values).worksheets

        sheet = _choose_worksheet(worksheets(True), name, path)
        formulas = cache(lambda: _formulas(_choose_worksheet(worksheets(False), sheet.title, path)))
        warned = False
        for number, cells in enumerate(sheet.iter_rows(), 1):
            values = [cell.value for cell in cells]
            for cell in (cell for cell in cells if cell.value is None and cell.data_type == "n"):
                if hasattr(cell, "coordinate") and cell.coordinate in formulas():
                    raise InputError(
                        f"{path}, cell {cell.coordinate}: the formula has no saved value. Open the "
                        "workbook in a spreadsheet and save it, or write values instead."
                    )
            dates = [value for value in values[:1] if isinstance(value, datetime.date)]
            if dates and not warned:
                warned = True
                notify(
                    f"{path}, line {number}: the first cell is the date {_cell_text(dates[0])}. "
                    "Excel turns names such as SEPT2 into dates; if it did, retype them as text."
                )
            yield Record(number, [_cell_text(value) for value in values])


def _formulas(sheet: Any) -> set[str]:
    return {cell.coordinate for row in sheet.iter_rows() for cell in row if cell.data_type == "f"}


def _choose_worksheet(sheets: list[Any], name: str | None, path: str) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs record a wrong size, which would cut rows off
    titles = listing(sheet.title for sheet in sheets)
    if name is not None:
        for sheet in sheets:
            if sheet.title.casefold() == name.casefold():
                return sheet
        raise InputError(f"{path} has no worksheet {name!r}. It has {titles}.")
    used = [s for s in sheets if s.sheet_state == "visible" and any(map(any, s.values))]
    if not used:
        raise InputError(f"{path} is empty. Check that it is the right file.")
    if len(used) > 1:
        notify(
            f"{path} has the worksheets {titles}, and {used[0].title!r} was read. "
            f"To choose one, write the path as {path}#{used[1].title}"
        )
    return used[0]


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else str(value)
