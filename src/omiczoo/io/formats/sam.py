"""SAM, which pysam reads."""

from omiczoo.io.formats.base import READS, Format

SAM = Format("SAM", READS, opening=r"@(HD|SQ|RG|PG|CO)\t")
