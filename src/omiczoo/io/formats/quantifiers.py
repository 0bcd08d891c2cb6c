"""Counts of reads whose only quirk is which columns hold them."""

from omiczoo.io.formats.base import MATRIX, SAMPLE, Format

FORMATS = (
    Format(
        "featureCounts",
        MATRIX,
        headings=("Geneid", "Chr", "Start", "End", "Strand", "Length"),
        ids="Geneid",
        one_based=True,
        per_sample=True,
    ),
    Format(
        "nf-core consensus peaks",
        MATRIX,
        headings=("interval_id", "num_peaks", "num_samples"),
        data=(r"(.+)\.bool",),
    ),
    Format(
        "Salmon",
        SAMPLE,
        headings=("Name", "TPM", "NumReads"),
        ids="Name",
        data=("Num.?Reads",),
        files=("*quant.genes.sf", "*.sf"),
        scale="counts",
    ),
    Format(
        "kallisto",
        SAMPLE,
        headings=("target_id", "est_counts"),
        ids="target_id",
        data=("est.?counts",),
        files=("abundance.tsv",),
        scale="counts",
    ),
    Format(
        "RSEM",
        SAMPLE,
        headings=("expected_count", "TPM"),
        data=("expected.?count",),
        files=("*.genes.results", "*.isoforms.results"),
        scale="counts",
    ),
    Format(
        "StringTie", SAMPLE, headings=("Coverage", "FPKM", "TPM"), data=("TPM",), scale="linear"
    ),
)
