"""R's flat tables, from write.ftable."""

import csv
import re
from itertools import product

from omiczoo.io.formats.base import TABLE, Format, Lines
from omiczoo.validation.errors import InputError


def _list_cells(lines: Lines, source: str) -> Lines:
    """List the cells of R's flat table, in which a row leaves out the labels that it repeats."""
    kept = list(lines)
    rows = [next(csv.reader([t.strip()], delimiter=" ", skipinitialspace=True)) for _, t in kept]
    above = next(at for at, (_, line) in enumerate(kept) if not line.startswith(" "))
    columns = list(product(*(dict.fromkeys(row[1:]) for row in rows[:above])))
    factors, labels = rows[above], list[str]()
    if len(rows[above + 1]) != len(factors) + len(columns):
        yield from kept  # an indented title
        return
    yield 0, "\t".join([*factors, *(row[0] for row in rows[:above]), "count"])
    for (number, _), row in zip(kept[above + 1 :], rows[above + 1 :], strict=True):
        own, counts = row[: -len(columns)], row[-len(columns) :]
        if not 0 < len(own) <= len(factors) or not re.fullmatch(r"[\d.e+]+", "".join(counts)):
            raise InputError(
                f"{source}, line {number} does not fit the flat table above it. In R, write "
                "as.data.frame(table) instead."
            )
        labels = labels[: len(factors) - len(own)] + own
        for levels, count in zip(columns, counts, strict=True):
            yield number, "\t".join([*labels, *levels, count])


FTABLE = Format(
    "R ftable",
    TABLE,
    opening=r"( +[^\t\n]+\n)+(?!.* \d+ *\n)\S[^\t\n]*\n\S.* \d+ *\n",
    rewrite=_list_cells,
)
