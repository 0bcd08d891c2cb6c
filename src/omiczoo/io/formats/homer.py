"""HOMER's tables of peaks and of repeats. Its motifs are read with JASPAR's."""

from omiczoo.io.formats.base import MATRIX, Format

FORMATS = (
    Format(
        "HOMER peaks",
        MATRIX,
        headings=("Peak Score", "Focus Ratio/Region Size"),
        data=(r"(?:.*/)?([^/]+)/? (?:Tag Count|FPKM|bedGraph avg|wig avg).*",),
        annotation=r"focusratio.*|nearest.*|gene.*|cpg|.*distancefrompeak.*",
        one_based=True,
    ),
    Format(
        "HOMER repeats",
        MATRIX,
        headings=("Copies", "Annotation/Divergence"),
        data=(r"(?:.*/)?([^/]+)/? (?:reads \(.*|FPKM|TPM)",),
        annotation=r"copies|annotationdivergence",
        one_based=True,
    ),
)
