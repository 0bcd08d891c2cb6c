"""The formats that tools write: how each is recognised, and which of its columns are data.

docs/formats.md mirrors `FORMATS`, and a test holds the two together.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from omiczoo.io.cells import column_key
from omiczoo.validation.errors import InputError

# What a file can hold, in the words of messages.
MATRIX, SAMPLE, ISOFORMS = "a matrix", "one sample's values", "counts of isoforms"
TABLE, GENE_SETS = "a contingency table", "gene sets"
MOTIFS, READS, OTHER = "motifs", "reads", "other data"


class Format(NamedTuple):
    """A file is of a format if it starts with `opening`, or else has all of `headings`."""

    name: str
    holds: str
    headings: tuple[str, ...] = ()
    opening: str = ""  # a pattern for the first lines
    header: tuple[str, ...] = ()  # for a file that has none
    ids: str = ""  # the heading of the ids, if they are not first
    data: tuple[str, ...] = ()  # patterns of headings, best first; a group is the sample's name
    annotation: str = ""  # a pattern for the keys of columns, beyond the usual ones
    scale: str = "auto"
    files: tuple[str, ...] = ()  # what its files are called in a folder, best first
    remedy: str = ""  # for a format that no reader takes


STRANDS = ("unstranded", "stranded_first", "stranded_second")
_CHROMOSOME = r"((?i:chr|scaffold|contig|NC_)\S*|\d+[LR]?|[IVXY]+|MT?)"
_CALLS = r"[012](\t[012])*"

FORMATS = (
    Format("GCT", MATRIX, opening=r"#1\.[23]\s"),
    Format("GEO series matrix", MATRIX, opening=r"!Series_"),
    Format(
        "GEO SOFT data set",
        MATRIX,
        opening=r"(\^DATABASE.*\n(!.*\n)*)?\^DATASET",
        data=(r"(GSM\d+)",),
    ),
    Format("GEO SOFT family", MATRIX, opening=r"\^(DATABASE|SERIES|PLATFORM|SAMPLE)\b"),
    Format(
        "ChromHMM binary",
        MATRIX,
        opening=rf"[^\t\n]+\t{_CHROMOSOME}\n(?![^\n]*\t[-\d.]+\n)(?![012]\s).+\n({_CALLS}\n){{2}}",
        annotation="cell",
        files=("*_binary.txt",),
    ),
    Format("featureCounts", MATRIX, ("Geneid", "Chr", "Start", "End", "Strand", "Length")),
    Format(
        "HOMER peaks",
        MATRIX,
        ("Peak Score", "Focus Ratio/Region Size"),
        data=(r"(?:.*/)?([^/]+)/? (?:Tag Count|FPKM|bedGraph avg|wig avg).*",),
        annotation=r"focusratio.*|nearest.*|gene.*|cpg|.*distancefrompeak.*",
    ),
    Format(
        "HOMER repeats",
        MATRIX,
        ("Copies", "Annotation/Divergence"),
        data=(r"(?:.*/)?([^/]+)/? (?:reads \(.*|FPKM|TPM)",),
        annotation=r"copies|annotationdivergence",
    ),
    Format(
        "nf-core consensus peaks",
        MATRIX,
        ("interval_id", "num_peaks", "num_samples"),
        data=(r"(.+)\.bool",),
    ),
    Format(
        "MaxQuant",
        MATRIX,
        ("Protein IDs", "Majority protein IDs"),
        data=(r"LFQ.intensity.(.+)", r"Reporter.intensity.corrected.(.+)", r"Intensity.(.+)"),
        scale="intensity",
    ),
    Format(
        "DIA-NN",
        MATRIX,
        ("Protein.Group", "Protein.Names"),
        annotation=r"protein.*|firstproteindescription|n(proteotypic)?sequences",
        scale="intensity",
    ),
    Format("DESeq2 results", MATRIX, ("baseMean", "log2FoldChange"), annotation=r"stat"),
    Format("edgeR results", MATRIX, ("logFC", "logCPM"), annotation=r"f|lr"),
    Format("limma results", MATRIX, ("AveExpr", "P.Value"), annotation=r"[tbf]|ci[lr]"),
    Format("DiffBind report", MATRIX, ("Conc", "Fold", "FDR"), annotation=r"conc.*|fold|called\d"),
    Format(
        "Salmon",
        SAMPLE,
        ("Name", "TPM", "NumReads"),
        ids="Name",
        data=("Num.?Reads",),
        files=("*quant.genes.sf", "*.sf"),
        scale="counts",
    ),
    Format(
        "kallisto",
        SAMPLE,
        ("target_id", "est_counts"),
        ids="target_id",
        data=("est.?counts",),
        files=("abundance.tsv",),
        scale="counts",
    ),
    Format(
        "RSEM",
        SAMPLE,
        ("expected_count", "TPM"),
        data=("expected.?count",),
        files=("*.genes.results", "*.isoforms.results"),
        scale="counts",
    ),
    Format("StringTie", SAMPLE, ("Coverage", "FPKM", "TPM"), data=("TPM",), scale="linear"),
    Format(
        "STAR",
        SAMPLE,
        STRANDS,
        opening=r"N_unmapped(\t[\d.eE+]+){3}\n",
        header=("gene", *STRANDS),
        data=("|".join(STRANDS),),
        files=("*ReadsPerGene.out.tab",),
        scale="counts",
    ),
    Format(
        "HTSeq",
        SAMPLE,
        opening=r"(?!(?i:id|gene|gene_?id|name)\t)([^\t\n]+\t\d[\d.eE+]*\n){3}",
        header=("gene", "count"),
        data=("count",),
        scale="counts",
    ),
    Format(
        "TALON",
        ISOFORMS,
        ("transcript_ID", "annot_transcript_id"),
        ids="annot_transcript_id",
        annotation=r"annot.*|nexons|.*novelty|ismsubtype",
    ),
    Format("Bambu", ISOFORMS, ("TXNAME", "GENEID")),
    Format("PacBio", ISOFORMS, ("pbid", "count_fl"), ids="pbid", data=("count_fl",)),
    Format("R ftable", TABLE, opening=r"( +[^\t\n]+\n)+(?!.* \d+ *\n)\S[^\t\n]*\n\S.* \d+ *\n"),
    Format("GAF", GENE_SETS, opening=r"! ?gaf-version|(!.*\n)*([^\t\n]*\t){4}GO:\d{7}(\t.*){10}"),
    Format("MEME", MOTIFS, opening=r"(.*\n)*(MEME version|letter-probability m|log-odds m)"),
    Format("TRANSFAC", MOTIFS, opening=r"(.*\n)*P[O0]\s+A\s+C\s+G\s+T"),
    Format("JASPAR or HOMER", MOTIFS, opening=r">.*\n\s*(A[\s:|\[]+)?[-\d.]"),
    Format("SAM", READS, opening=r"@(HD|SQ|RG|PG|CO)\t"),
    Format(
        "Matrix Market",
        OTHER,
        opening=r"%%MatrixMarket",
        remedy="It has no names. Read it with scanpy.read_10x_mtx, and save it as h5ad.",
    ),
    Format(
        "VCF",
        OTHER,
        opening=r"##fileformat=VCF",
        remedy="Make a table of it with `bcftools query`.",
    ),
)


def by_opening(text: str, holds: str | None = None) -> Format | None:
    """`text` is a file's first lines, each with its line end."""
    possible = (form for form in FORMATS if form.opening and holds in (None, form.holds))
    return next((form for form in possible if re.match(form.opening, text)), None)


def by_headings(header: Iterable[str]) -> Format | None:
    keys = set(map(column_key, header))
    return next((f for f in FORMATS if f.headings and keys >= {*map(column_key, f.headings)}), None)


def require_kind(found: Format | None, source: str, wanted: str, *others: str) -> None:
    """Refuse a file that is known to hold something else."""
    if found is not None and found.holds not in (wanted, *others):
        remedy = found.remedy or "Check the order of the arguments."
        raise InputError(
            f"{source} is in {found.name} format, which holds {found.holds}, not {wanted}. {remedy}"
        )
