"""Tables of proteins."""

from omiczoo.io.formats.base import MATRIX, Format

FORMATS = (
    Format(
        "MaxQuant",
        MATRIX,
        headings=("Protein IDs", "Majority protein IDs"),
        data=(r"LFQ.intensity.(.+)", r"Reporter.intensity.corrected.(.+)", r"Intensity.(.+)"),
        scale="intensity",
        marks=("Reverse", "Potential contaminant", "Contaminant", "Only identified by site"),
    ),
    Format(
        "DIA-NN",
        MATRIX,
        headings=("Protein.Group", "Protein.Names"),
        annotation=r"protein.*|firstproteindescription|n(proteotypic)?sequences",
        scale="intensity",
    ),
)
