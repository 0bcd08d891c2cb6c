"""Rewrite the formats that are not a header above rows, as lines that are."""

import csv
import re
from collections.abc import Callable, Iterator
from itertools import chain, product

from omiczoo.io.formats import Format
from omiczoo.validation.errors import InputError, listing

Lines = Iterator[tuple[int, str]]


def as_rows(form: Format | None, lines: Lines, source: str) -> Lines:
    return _REWRITERS[form.name](lines, source) if form and form.name in _REWRITERS else lines


def _chromhmm(lines: Lines, source: str) -> Lines:
    """Its bins are numbered, since the file does not give their size. A call of 2 is missing."""
    rows = ((number, re.split(r"[\t,;]", line.replace('"', "").strip())) for number, line in lines)
    cell, chromosome = map(str.strip, next(rows)[1][:2])
    number, marks = next(rows)
    yield number, "\t".join(["id", "cell", *marks])
    for position, (number, calls) in enumerate(rows, 1):
        yield number, f"{chromosome}:{position}\t{cell}\t" + "\t".join(calls).replace("2", "NA")


def _soft_family(lines: Lines, source: str) -> Lines:
    """Join the samples' own tables as the series matrix of the same data has them."""
    facts: dict[str, dict[tuple[str, int], str]] = {}
    values: dict[str, dict[str, str]] = {}
    sample, at = "", None
    for number, line in lines:
        key, _, text = (part.strip() for part in line.partition("="))
        if line.startswith("^"):
            sample, at = text if key == "^SAMPLE" else "", None
        elif sample and line.startswith("!Sample_"):
            own = facts.setdefault(sample, {})
            own[key, sum(key == other for other, _ in own)] = text.replace("\t", " ")
        elif sample and not line.startswith(("!", "#")):
            cells = line.split("\t")
            if at is None and "VALUE" not in cells:
                raise InputError(f"{source}, line {number}: {sample} has no VALUE. Remove it.")
            if at is None:
                at = cells.index("VALUE")
            else:
                values.setdefault(sample, {})[cells[0]] = "".join(cells[at : at + 1])
    if not values:
        raise InputError(
            f"{source} describes samples but has no values. For sequencing, GEO keeps the counts "
            "among the series' supplementary files."
        )
    platforms = {facts.get(name, {}).get(("!Sample_platform_id", 0)) for name in values}
    if len(platforms) > 1:
        raise InputError(
            f"{source} has samples of the platforms {listing(sorted(map(str, platforms)))}, whose "
            "probes differ. Use the series matrix of one platform."
        )
    for fact in dict.fromkeys(chain.from_iterable(facts.values())):
        yield 0, "\t".join([fact[0], *(facts.get(name, {}).get(fact, "") for name in values)])
    yield 0, "\t".join(["ID_REF", *values])
    for row, probe in enumerate(dict.fromkeys(chain.from_iterable(values.values())), 1):
        yield row, "\t".join([probe, *(column.get(probe, "") for column in values.values())])


def _ftable(lines: Lines, source: str) -> Lines:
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


_REWRITERS: dict[str, Callable[[Lines, str], Lines]] = {
    "ChromHMM binary": _chromhmm,
    "GEO SOFT family": _soft_family,
    "R ftable": _ftable,
}
