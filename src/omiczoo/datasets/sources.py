"""The files behind the public data sets."""

from omiczoo.datasets.download import Source

TCELL_COUNTS = Source(
    "Zha0rong/ICArus",
    "aa1bb42463b8935a49969fa1a5ba89325cd1a73c",
    "data/Count.Matrix.rda",
    "9ab0799885a17a68ae5d4752f18fa2816f6e471090c8593414e6c86390414bf2",
)
TCELL_SHEET = Source(
    "Zha0rong/ICArus",
    "aa1bb42463b8935a49969fa1a5ba89325cd1a73c",
    "data/metadata.rda",
    "965b55d17a9184cf01e2dea7360df2015494c34a9d0ab6f824ebefb026a80bd6",
)
TCSEQ_COUNTS = Source(
    "bioc/TCseq",
    "2ff417ddf6f50636e1b2a3e0004fb93583884a8d",
    "data/countsTable.rda",
    "2389b6dce26d7d0edc498f8def1650f8ff3cc211202ef3c319e3c57217207639",
)
TCSEQ_SHEET = Source(
    "bioc/TCseq",
    "2ff417ddf6f50636e1b2a3e0004fb93583884a8d",
    "data/experiment.rda",
    "adfcf36a00ec385ae656f7a2b19f5a86d1286e9942c0e94ff449336011dbe413",
)
TCSEQ_LOCI = Source(
    "bioc/TCseq",
    "2ff417ddf6f50636e1b2a3e0004fb93583884a8d",
    "data/genomicIntervals.rda",
    "d5c7c5b33e14755a5d6e03f50a0422add3299034e126c233e8f81ebc77f3975a",
)
STAPH = Source(
    "SBRG/pymodulon",
    "9cbf07542a2f1496b5321c974f34106f947259a4",
    "src/pymodulon/data/objects/staph_data.json.gz",
    "503e592e6ea39d296ea84982b066a759d8f179174ea15957c6a4317b576af27f",
)
LAML = Source(
    "PoisonAlien/maftools",
    "c8ff3283f7395e4a7d4fb56158e638b554d5ada0",
    "inst/extdata/tcga_laml.maf.gz",
    "d102b071a052265b6f8ad7947bad1d58d3e3036fd17d6b274f7ea09a376cd6a0",
)
