"""Tell the roles of a sample sheet's columns from their names and from how they group samples."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from omiczoo.io.cells import column_key, find_column, is_plain_number, label
from omiczoo.io.data import Matrix
from omiczoo.mixl.times import durations, order_times
from omiczoo.validation.errors import InputError, listing

_CONDITION = re.compile(r"condition|group")
_TIME = re.compile(
    r"(time|hour|minute|day|week|month)(s|point.*|min|h|hrs?|hours|days|post.*)?"
    r"|hrs?|min|[hd]p[ift]|tp"
)
_UNIT = re.compile(
    r"(donor|patient|subject|individual|participant|animal|mouse|rat|plant|pair|litter"
    r"|batch|block|plate)(id|no|number)?"
)
_CONTEXT = re.compile(r"(context|study|project|dataset|series)(id|name)?")
_LABEL = re.compile(
    r"(bio(logical)?|tech(nical)?)?rep(licate)?(id|no|number)?|lane|run|controlid|strandedness"
    r"|.*(file|path|reads|depth|size|(size|norm)factors?)"
)
_CONTROL = re.compile(
    r"c(on)?tr(o?l)?|wt|wildtype|untreated|untrt|mock|vehicle|dmso|normal|healthy|baseline"
)
_DURATION = re.compile(
    r"(?i)t?\d+([.,]\d+)? ?(s|min|h|hrs?|hours?|d|days?|w|weeks?|[hd]p[if])|(day|week)[ _-]?\d+"
)


class Design(NamedTuple):
    """Columns of the sheet, by role. `condition` leaves out the time."""

    condition: tuple[str, ...] = ()
    time: str | None = None
    block: str | None = None
    subject: str | None = None
    context: str | None = None
    unused: tuple[str, ...] = ()

    @property
    def replicates(self) -> tuple[str, ...]:
        """The columns in which replicates agree."""
        return (*self.condition, *filter(None, [self.time]))


def read_design(matrix: Matrix, given: Design) -> Design:
    """A role that is `given` is kept, and "none" leaves it empty. Doubt is an InputError."""
    if matrix.samples is None:
        raise InputError(f"There is no sample sheet for {matrix.source}. Give one with --samples.")
    sheet = matrix.samples.map(label)

    def heading(name: str) -> str:
        matrix.factor(name)  # refuses a column that is absent or has gaps
        return find_column(sheet.columns, name) or name

    condition = tuple(heading(name) for name in given.condition if name != "none")
    roles = {
        role: None if name in (None, "none") else heading(name)
        for role in ("time", "block", "subject", "context")
        for name in [getattr(given, role)]
    }
    free = [
        name
        for name in sheet
        if sheet[name].nunique() > 1 and name not in (*condition, *roles.values())
        if sheet[name].nunique() < len(sheet) or _named(_CONDITION, name) or _is_time(sheet[name])
    ]

    def one(role: str, names: list[str], *flags: str) -> str | None:
        """Of columns that group the samples alike, the first stands for all."""
        names = _unlike(sheet, names)
        if len(names) > 1:
            raise InputError(
                f"The sheet's columns {listing(names)} could each be the {role}. Name one with "
                f"{' or '.join(flags)}, or give none."
            )
        return names[0] if names else None

    if given.time is None:
        roles["time"] = one("time", [n for n in free if _is_time(sheet[n])], "--time")
    if given.context is None:
        roles["context"] = one("context", [n for n in free if _named(_CONTEXT, n)], "--context")
    units = [name for name in free if _named(_UNIT, name)]
    others = [
        name
        for name in free
        if name not in (*units, *roles.values())
        and not _named(_LABEL, name)
        and not _is_measure(sheet[name])
    ]
    if not given.condition:
        condition = _find_condition(sheet, others, roles["time"])
    design = Design(condition, **roles, unused=())
    if not design.replicates and not design.context:
        raise InputError(
            "No column of the sheet says which samples are replicates. It has "
            f"{listing(sheet, 12)}. Name one with --condition."
        )
    if design.replicates:
        cell, level = _groups(sheet, design.replicates), _groups(sheet, condition)
        repeated = [name for name in units if cell.groupby(sheet[name]).nunique().max() > 1]
        crossed = [name for name in repeated if not condition or _is_crossed(sheet[name], level)]
        nested = [name for name in repeated if level.groupby(sheet[name]).nunique().max() == 1]
        if given.block is None:
            design = design._replace(block=one("block", crossed, "--block"))
        if given.subject is None and condition:
            design = design._replace(subject=one("subject", nested, "--subject"))
        if (
            tangled := set(repeated) - {*crossed, *nested}
        ) and given.block is given.subject is None:
            raise InputError(
                f"The sheet's column {min(tangled)!r} links only some of the conditions. Name it "
                "with --subject to allow for it, or give --subject none."
            )
    used = _groups(sheet, [*design.replicates, *filter(None, design[2:5])])
    unused = [name for name in free if _varies_within(sheet[name], used)]
    return design._replace(unused=tuple(n for n in unused if not _named(_LABEL, n)))


def _find_condition(sheet: pd.DataFrame, names: list[str], time: str | None) -> tuple[str, ...]:
    if time:  # a column such as wt_30min repeats the time, and gives way to its other part
        timeless = [name for name in names if _varies_within(sheet[time], sheet[name])]
        names = timeless or [n for n in names if _varies_within(sheet[n], sheet[time])]
    named = [name for name in names if _named(_CONDITION, name)]
    names = _unlike(sheet, named or names)
    if len(names) > 1:
        raise InputError(
            f"The sheet's columns {listing(names)} could each be the condition. Name one with "
            f"--condition, or several as --condition {','.join(names[:2])}. Give batches as "
            "--block."
        )
    return tuple(names)


def _named(pattern: re.Pattern[str], name: str) -> bool:
    return bool(pattern.fullmatch(column_key(name)))


def is_control(level: str) -> bool:
    """By the last word of each part, as in Set3_Control or wt:untreated."""
    return all(_named(_CONTROL, re.split(r"[_ ]", part)[-1]) for part in level.split(":"))


def _is_time(column: pd.Series) -> bool:
    values = column.unique()
    return _named(_TIME, str(column.name)) or (
        len(values) > 2 and all(_DURATION.fullmatch(value) or value == "0" for value in values)
    )


def _is_measure(column: pd.Series) -> bool:
    """Numbers that mostly differ, such as an age or a RIN."""
    return 2 * column.nunique() > len(column) and all(map(is_plain_number, column[column != ""]))


def _groups(sheet: pd.DataFrame, names: "tuple[str, ...] | list[str]") -> pd.Series:
    return sheet[list(names)].agg(":".join, axis=1) if names else pd.Series("", sheet.index)


def _varies_within(column: pd.Series, groups: pd.Series) -> bool:
    return bool(column.groupby(groups).nunique().max() > 1)


def _unlike(sheet: pd.DataFrame, names: list[str]) -> list[str]:
    return list({tuple(pd.factorize(sheet[name])[0]): name for name in names[::-1]}.values())[::-1]


def _is_crossed(block: pd.Series, level: pd.Series) -> bool:
    """Whether blocks link every level to every other."""
    reached = {level.iloc[0]}
    while (linked := set(level[block.isin(block[level.isin(reached)])])) != reached:
        reached = linked
    return len(reached) == level.nunique()


class Layout(NamedTuple):
    """The conditions that the samples fall into."""

    levels: list[str]  # with the reference first
    times: list[str]  # in order
    cells: pd.DataFrame  # a row for each condition: its level, time, context and samples

    @property
    def replicated(self) -> bool:
        return bool(self.cells["samples"].max() > 1)


def lay_out(matrix: Matrix, design: Design, reference: str | None) -> Layout:
    def column(*names: str | None) -> pd.Series:
        parts = {name: matrix.factor(name) for name in names if name}
        return _groups(pd.DataFrame(parts, matrix.factor("sample").index), list(parts))

    level = column(*design.condition) if design.replicates else matrix.factor("sample")
    frame = pd.DataFrame(
        {"level": level, "time": column(design.time), "context": column(design.context)}
    )
    cells = (
        frame.groupby(["level", "time"], sort=False)["context"]
        .agg(context="first", samples="size")
        .reset_index()
    )
    levels, times = list(frame["level"].unique()), list(frame["time"].unique())
    if reference is not None and str(reference) not in levels:
        raise InputError(f"reference is {reference!r}. Choose from {listing(levels, 20)}.")
    controls = [name for name in levels if is_control(name)]
    first = str(reference) if reference is not None else (controls or levels)[0]
    times = order_times(times) if len(durations(times)) == len(times) else times
    return Layout(list(dict.fromkeys([first, *levels])), times, cells)


def describe(design: Design, layout: Layout) -> Iterator[str]:
    sizes = layout.cells["samples"]
    each = f"{sizes.min()}" if sizes.nunique() == 1 else f"{sizes.min()} to {sizes.max()}"
    if layout.replicated:
        yield f"The {sizes.sum():,} samples make {len(sizes):,} conditions, with {each} in each."
    else:
        yield f"Each of the {len(sizes):,} samples is a condition: the sheet shows no replicates."
    if design.condition:
        yield (
            f"Conditions are told apart by {' and '.join(design.condition)}: "
            f"{listing(layout.levels, 4)}."
            + f" The reference is {layout.levels[0]!r}."
            * (design.context is None)
        )
    sentences = {
        "time": f"Times are in {design.time}: {listing(layout.times, 12)}.",
        "block": f"Samples are compared within each {design.block}, as a block.",
        "subject": f"Each {design.subject} is a subject that was measured more than once.",
        "context": (
            f"The column {design.context} divides the samples into "
            f"{layout.cells['context'].nunique()} contexts"
            f"{', within which conditions are compared' * layout.replicated}."
        ),
    }
    yield from (text for role, text in sentences.items() if getattr(design, role))
    if design.unused:
        yield (
            f"The analysis ignores {listing(design.unused)}, which differs between replicates. To "
            "allow for a column, name it with --block or --condition."
        )
