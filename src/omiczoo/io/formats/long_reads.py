"""Counts of isoforms, from long reads."""

from omiczoo.io.formats.base import ISOFORMS, Format

FORMATS = (
    Format(
        "TALON",
        ISOFORMS,
        headings=("transcript_ID", "annot_transcript_id"),
        ids="annot_transcript_id",
        annotation=r"annot.*|nexons|.*novelty|ismsubtype",
    ),
    Format("Bambu", ISOFORMS, headings=("TXNAME", "GENEID")),
    Format("PacBio", ISOFORMS, headings=("pbid", "count_fl"), ids="pbid", data=("count_fl",)),
)
