"""Formats that are recognised only so that they can be refused with a remedy."""

from omiczoo.io.formats.base import OTHER, Format

FORMATS = (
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
