"""The counts of htseq-count."""

from omiczoo.io.formats.base import SAMPLE, Format

HTSEQ = Format(
    "HTSeq",
    SAMPLE,
    opening=r"(?!(?i:id|gene|gene_?id|name)\t)([^\t\n]+\t\d[\d.eE+]*\n){3}",
    data=("count",),
    scale="counts",
    tallies=(
        "__no_feature",
        "__ambiguous",
        "__too_low_aQual",
        "__not_aligned",
        "__alignment_not_unique",
    ),
    header=lambda rows: ("gene", "count"),
)
