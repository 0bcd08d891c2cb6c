"""The results of tests, which may have the samples beside them."""

from omiczoo.io.formats.base import MATRIX, Format

FORMATS = (
    Format("DESeq2 results", MATRIX, headings=("baseMean", "log2FoldChange"), annotation=r"stat"),
    Format("edgeR results", MATRIX, headings=("logFC", "logCPM"), annotation=r"f|lr"),
    Format("limma results", MATRIX, headings=("AveExpr", "P.Value"), annotation=r"[tbf]|ci[lr]"),
    Format(
        "DiffBind report",
        MATRIX,
        headings=("Conc", "Fold", "FDR"),
        annotation=r"conc.*|fold|called\d",
        one_based=True,
    ),
)
