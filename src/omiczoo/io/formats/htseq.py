"""The counts of htseq-count, perhaps with the columns of --additional-attr."""

from omiczoo.io.formats.base import SAMPLE, Format

_TALLIES = ("no_feature", "ambiguous", "too_low_aQual", "not_aligned", "alignment_not_unique")
_ATTRIBUTES = r"((?![\d.,]+\t)([^\t\n]*\t)+)?"


def _header(rows: list[list[str]]) -> list[str]:
    # A separator at the end of each line opens no column.
    extra = max(at for row in rows for at, cell in enumerate(row) if cell.strip()) - 1
    return [
        "gene",
        *["gene_name", *(f"attribute_{at + 2}" for at in range(extra))][:extra],
        "count",
    ]


HTSEQ = Format(
    "HTSeq",
    SAMPLE,
    opening=rf"(?!(?i:id|gene|gene_?id|name)\t)([^\t\n]+\t{_ATTRIBUTES}\d[\d.eE+]*\n){{3}}",
    data=("count",),
    scale="counts",
    # Old versions wrote no underscores, and R puts an X before them.
    tallies=tuple(start + name for start in ("__", "", "X__") for name in _TALLIES),
    header=_header,
)
