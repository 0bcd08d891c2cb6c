"""Find the header among a file's rows, and line up the rest beneath it."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from functools import partial
from itertools import chain

import pandas as pd

from omiczoo.io.cells import clean, column_key, decimal_points, is_numeric
from omiczoo.io.checks import notify, require_distinct
from omiczoo.io.files import PathLike, is_workbook, locate
from omiczoo.io.formats import by_signature
from omiczoo.io.formats.base import Block, Grid, Record
from omiczoo.io.limits import check_size
from omiczoo.io.text.records import PREVIEW, REMARKS, is_mostly_remarks, text_rows, worksheet_rows
from omiczoo.validation.errors import InputError, listing


def read_grid(
    path: PathLike, encoding: str | None, *, keys: Collection[str] = (), ragged: bool = False
) -> Grid:
    """Open a text file or a workbook.

    `keys` are column names that give the header away. With `ragged`, a row may stop short.
    """
    source, part = locate(path)
    workbook = is_workbook(source)
    unread = worksheet_rows(source, part) if workbook else text_rows(source, encoding)
    first: list[Record] = []
    while is_mostly_remarks(cells[0] for _, cells in first) and (block := unread.take(PREVIEW)):
        first += filter(_has_content, block.records)
    if not first:
        raise InputError(f"{source} is empty. Check that it is the right file.")
    rows = [[cell.strip() for cell in record.cells] for record in first]
    form = unread.format
    at = min(form.above, len(rows) - 1) if form and form.above else _header_position(rows, keys)
    body = [row for row in rows[at + 1 :] if not _is_remark(row, len(rows[at]))]
    header = _name_columns(rows[at], body, short_allowed=not workbook)
    check_size(source, len(header), "columns")
    line_up = partial(_line_up, header=header, source=source, ragged=ragged or workbook)

    def take(count: int) -> Block | None:
        block = unread.take(count)
        return block and Block(None if None in header else block.lines, line_up(block.records))

    if not (first := list(line_up(first[at + 1 :]))):
        remedy = (form and form.remedy) or "Check that it is complete."
        raise InputError(f"{source} has no rows of data under a header. {remedy}")
    names = [name for name in header if name is not None]
    grid = Grid(source, unread.delimiter, rows[:at], names, first, take, form)
    return form.describe(grid) if form and form.describe else grid


def read_frame(
    path: PathLike,
    encoding: str | None = None,
    decimal: str | None = None,
    *,
    keys: Collection[str] = (),
    header_optional: bool = False,
    repeats_allowed: bool = False,
) -> pd.DataFrame:
    """Read a sheet or a table as text, indexed by line number. Parquet and R keep their types."""
    source, part = locate(path)
    if (form := by_signature(source)) and form.load:
        return form.load(source, part).frame
    grid = read_grid(path, encoding, keys=keys, ragged=True)
    lines, rows = [], []
    cleaned = _Cleaned()
    for line, cells in chain.from_iterable(block.records for block in grid.blocks()):
        lines.append(line)
        rows.append(tuple(map(cleaned.__getitem__, cells)))
        check_size(source, len(rows), "rows")
        check_size(source, len(rows) * len(cells), "values")
    header = grid.header
    # Words and then a count, with no header, look like htseq-count's file, whose names are ours.
    supplied = header_optional and bool(grid.format and grid.format.header)
    if supplied or (
        header_optional and not set(keys) & set(map(column_key, header)) and _recurs(header, rows)
    ):
        if not supplied:
            lines, rows = [lines[0] - 1, *lines], [tuple(header), *rows]
        notify(
            f"The first row of {source} ({listing(rows[0], 3)}) is like the others, so it was "
            "taken as data, and the columns called x1, x2 and so on. Add a header to name them."
        )
        header = [f"x{number}" for number in range(1, len(header) + 1)]
    if not repeats_allowed:
        require_distinct(header, source, "column")
    frame = pd.DataFrame(rows, pd.Index(lines, name="line"), header, dtype=object)
    frame.attrs["delimiter"] = grid.delimiter
    frame.attrs["preamble"] = "\n".join("\t".join(row) for row in grid.preamble)
    if decimal == "," or (decimal is None and grid.delimiter == ";"):
        for name in frame.columns:
            if column_key(name) not in keys:
                frame[name] = decimal_points(frame[name])
    return frame


def _recurs(header: list[str], rows: list[tuple[str, ...]]) -> bool:
    """Are the headings levels of their own columns? A few may be rare ones, or counts."""
    if len(header) > 2 and header == list(map(str, range(len(header)))):  # as pandas numbers them
        return False
    found = [any(row[at] == name for row in rows[:5000]) for at, name in enumerate(header)]
    numbers = [name.isdecimal() and rows[0][at].isdecimal() for at, name in enumerate(header)]
    # Numbers head the columns of a cross-tabulation too, but then no word recurs.
    plausible = sum(found) + min(1, sum(n and not f for n, f in zip(numbers, found, strict=True)))
    return any(found) and plausible >= 0.7 * len(header)


class _Cleaned(dict[str, str]):
    """Cleans each distinct cell once, so that a long table holds one copy of each level."""

    def __missing__(self, cell: str) -> str:
        self[cell] = clean(cell)
        return self[cell]


def _has_content(record: Record) -> bool:
    return any(map(str.strip, record.cells))


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _indent(row: list[str]) -> int:
    return next(at for at, cell in enumerate(row) if cell)


def _is_remark(cells: list[str], width: int) -> bool:
    """Beneath the header, a full row that starts with # is data: ids can start that way."""
    if not cells[0].startswith(REMARKS):
        return False
    rest = list(filter(None, cells[1:]))
    prose = cells[0].startswith("# ") and not any(map(is_numeric, rest))
    return len(cells) < width or not rest or prose


def _header_position(rows: list[list[str]], keys: Collection[str]) -> int:
    data = [row for row in rows if not row[0].startswith(REMARKS)] or rows
    usual = Counter(map(_filled, reversed(data))).most_common(1)[0][0]
    for at in range(len(rows) - 1):
        if not _is_preamble(rows[at], rows[at + 1 : at + 12], usual, keys):
            return at
    return len(rows) - 1


def _is_preamble(row: list[str], below: list[list[str]], usual: int, keys: Collection[str]) -> bool:
    """Is this a title or a remark? `usual` is how many cells most rows fill."""

    def has_key(cells: list[str]) -> bool:
        return any(column_key(cell) in keys for cell in cells)

    def has_numbers(cells: list[str]) -> bool:
        return any(map(is_numeric, cells[1:] if len(cells) > 1 else cells))

    following = below[0]
    if row[0].startswith(REMARKS[1:]):
        return True
    if row[0].startswith("#"):  # a remark, unless it is a header such as "#chr start end"
        if len(row) != len(following) or _filled(row) < max(2, _filled(following)):
            return True
        if has_key(row) or has_key(following):
            return not has_key(row)
        return not has_numbers(following) and (row[0][1:2] == " " or has_numbers(below[-1]))
    if _filled(row) == 1 < usual and _indent(row) <= _indent(following):
        # R writes a header of one cell above two columns.
        numbered = has_numbers(following) or following[0] == "1"
        return not (len(row) == 1 and usual == 2 and numbered)
    if 2 * _filled(row) < usual and _filled(row) < 3:
        return True
    if has_key(row) or not row[0]:
        return False
    # What is left may be a title with delimiters in it, if the row below makes a better header.
    if has_key(following):
        return True
    if len(row) == len(following) and _filled(row) >= _filled(following):
        return False
    return not any(map(is_numeric, filter(None, following))) and any(map(has_numbers, below[1:]))


def _name_columns(row: list[str], body: list[list[str]], short_allowed: bool) -> list[str | None]:
    """Name each column of the body: "" for unnamed ids, and None for one that must be empty."""
    names = [clean(name) for name in row]
    if names[0].startswith("#"):
        names = [name.strip("'") for name in (names[0].lstrip("# "), *names[1:])]
    longer = [cells for cells in body if len(cells) == len(names) + 1]
    while names and not names[-1]:
        names.pop()
    if short_allowed and 2 * len(longer) > len(body) and any(row[len(names)] for row in longer):
        names.insert(0, "")  # R leaves out the cell above its row names
    start = min(map(_indent, [*body, [*names, "x"]]))
    return [name or ("" if i == start else None) for i, name in enumerate(names)]


def _line_up(
    records: Iterable[Record], header: list[str | None], source: str, ragged: bool
) -> Iterator[Record]:
    width = len(header)
    unnamed = [i for i, name in enumerate(header) if name is None]
    for record in filter(_has_content, records):
        line, cells = record
        if _is_remark(cells, width):
            continue
        if len(cells) == width and not unnamed:
            yield record
            continue
        if any(map(str.strip, cells[width:])) or (len(cells) < width and not ragged):
            raise InputError(
                f"{source}, line {line}: the row {cells[0][:40]!r} has {len(cells)} cells, but the "
                f"header has {width}. Give every row one cell for each column, with NA for a "
                "missing value, or start a remark with #."
            )
        cells = cells + [""] * (width - len(cells))
        for i in unnamed:
            if cells[i].strip():
                raise InputError(
                    f"{source}, line {line}: column {i + 1} holds {cells[i][:40]!r} but has no "
                    "name. Name it in the header, or remove it."
                )
        yield Record(line, [c for c, name in zip(cells, header, strict=False) if name is not None])
