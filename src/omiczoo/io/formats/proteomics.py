"""Tables of proteins."""

from dataclasses import replace

from omiczoo.io.formats.base import MATRIX, Format

# With several experiments, MaxQuant also writes each channel's sum over them, so the patterns that
# name both a channel and an experiment come first.
_MAXQUANT = Format(
    "MaxQuant",
    MATRIX,
    headings=("Protein IDs", "Majority protein IDs"),
    data=(
        r"LFQ.intensity.(.+)",
        r"Reporter.intensity.corrected.(\d+[ ._].+)",
        r"Reporter.intensity.corrected.(.+)",
        r"Intensity.(.+)",
    ),
    scale="intensity",
    marks=("Reverse", "Decoy", "Potential contaminant", "Contaminant", "Only identified by site"),
)

FORMATS = (
    replace(
        _MAXQUANT,
        name="MaxQuant SILAC",
        headings=(*_MAXQUANT.headings, "Intensity L", "Intensity H"),
        data=(r"LFQ.intensity.([LMH][ ._].+)", r"Intensity.([LMH][ ._].+)", *_MAXQUANT.data),
    ),
    _MAXQUANT,
    Format(
        "DIA-NN",
        MATRIX,
        headings=("Protein.Group", "Protein.Names"),
        annotation=r"protein.*|firstproteindescription|n(proteotypic)?sequences",
        scale="intensity",
    ),
)
