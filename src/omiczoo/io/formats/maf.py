"""The Mutation Annotation Format."""

from omiczoo.io.formats.base import MUTATIONS, Format

MAF = Format("MAF", MUTATIONS, headings=("Hugo_Symbol", "Tumor_Sample_Barcode"))
