"""Which rows of a MAF file are somatic mutations that change a protein."""

import re

import pandas as pd

from omiczoo.io.cells import column_key, find_column
from omiczoo.io.checks import notify
from omiczoo.validation.errors import listing

_EFFECTS = ("Variant_Classification", "One_Consequence", "Consequence", "ExonicFunc.refGene")
# Keys of classes in the words of MAF, Funcotator, ANNOVAR and the Sequence Ontology (VEP, SnpEff).
_SILENT = re.compile(
    r"silent(mutation)?|synonymous.*|intron(ic|variant)?|igr|inter?genic.*|intragenic.*|(linc|nc)?rna.*"
    r"|utr[35]|[35](prime)?(utr|flank).*|(five|three)prime.*|(up|down)stream.*|targetedregion"
    r"|splice(region|donorregion|donor5thbase|polypyrimidine).*|noncoding.*|(stop|start)retained.*"
    r"|regulatoryregion.*|tf(bs|binding).*|maturemirna.*|nmdtranscript.*"
)
_ALTERING = re.compile(
    r"(missense|nonsense|nonstop|nonsynonymous|(non)?frameshift|inframe|stop(gain|los)|start(gain|los)"
    r"|startcodon|stopcodon|denovostart|initiatorcodon|(disruptive|conservative)inframe).*"
    r"|splic(ing|esite.*)|splice(acceptor|donor)(variant)?|translationstartsite|proteinaltering.*"
    r"|transcriptablation|exonloss.*|fusion|indel"
)
CLASSES = ("none", "missense", "truncating", "in frame", "other", "several")
SEVERAL = CLASSES.index("several")
_OF_CLASS = {
    "truncating": r"nonsense|(?<!non)frameshift|stopgain|splic|startlos|translationstart",
    "in frame": r"inframe|nonframeshift",
    "missense": r"missense|nonsynonymous",
}
_NOT_SOMATIC = ("germline", "wildtype", "loh", "none")


def is_somatic(frame: pd.DataFrame, source: str) -> pd.Series:
    """A status that is blank or unknown counts as somatic."""
    if (heading := find_column(frame.columns, "Mutation_Status")) is None:
        return pd.Series(True, frame.index)
    other = frame[heading].fillna("").astype(str).map(column_key).isin(_NOT_SOMATIC)
    kinds = listing(frame[heading][other].unique())
    if other.all():
        notify(f"No row of {source} is somatic: {heading} is {kinds}. All were counted.")
        return other
    if other.any():
        notify(
            f"{other.sum():,} rows of {source} are not somatic, and were left out: {heading} is "
            f"{kinds}."
        )
    return ~other


def changes_protein(frame: pd.DataFrame, source: str) -> pd.Series:
    """A row may list several classes, and then any one suffices."""
    if (heading := find_column(frame.columns, *_EFFECTS)) is None:
        notify(f"{source} has no column {_EFFECTS[0]}, so silent mutations count too.")
        return pd.Series(True, frame.index)
    column, counted, unknown = frame[heading].fillna("").astype(str), [], []
    for name in column.unique():
        keys = [column_key(part) for part in re.split(r"[,;&|+]", name)]
        if not all(map(_SILENT.fullmatch, keys)):
            counted.append(name)
            unknown += [] if any(map(_ALTERING.fullmatch, keys)) else [name]
    if unknown:
        notify(
            f"{source} has the unknown classes {listing(unknown)} under {heading}. Their "
            f"{column.isin(unknown).sum():,} rows were counted as changing the protein. Remove "
            "any that are silent."
        )
    return column.isin(counted)


def classify(frame: pd.DataFrame) -> pd.Series:
    """Each row's position in `CLASSES`, were it to change the protein."""

    def position(name: str) -> int:
        found = (kind for kind, words in _OF_CLASS.items() if re.search(words, column_key(name)))
        return CLASSES.index(next(found, "other"))

    heading = find_column(frame.columns, *_EFFECTS)
    column = frame[heading].fillna("").astype(str) if heading else pd.Series("", frame.index)
    return column.map({name: position(name) for name in column.unique()})
