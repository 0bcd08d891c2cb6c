"""Read a Mutation Annotation Format (MAF) file as a table of patients by genes."""

import os
import re
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from omiczoo.io.cells import column_key, find_column, label
from omiczoo.io.checks import notify
from omiczoo.io.data import Tumours
from omiczoo.io.files import is_path, is_workbook, locate, read_lines, rereadable
from omiczoo.io.formats import by_signature
from omiczoo.io.tables.variants import SEVERAL, changes_protein, classify, is_somatic
from omiczoo.io.text.grid import read_frame, read_grid
from omiczoo.validation.arguments import whole_number
from omiczoo.validation.errors import InputError, listing

GENE, SAMPLE, EFFECT = "Hugo_Symbol", "Tumor_Sample_Barcode", "Variant_Classification"
BURDEN = "mutation_burden"
DEFAULT_TOP = 25
_SMALLEST_GROUP = 10  # patients at one level of burden

_MANY_SINGLES = 0.1  # of the samples: under a Poisson count, 3% then have no mutation
_HEADING = re.compile(r"(tumou?r|sample|patient|case|barcode|submitter|identifier|name|id|x|s)*|0")
_SHEET_KEYS = ("sampleid", "tumorsamplebarcode", "sample")
_UNKNOWN = r"(?i)\[(not .*|unknown|discrepancy)\]|'?--"  # as TCGA and GDC write it
_NO_GENE = ("", ".", "Unknown")
_TCGA_PATIENT = re.compile(r"^(TCGA-\w\w-\w{4})-.*")


def is_maf(columns: Iterable[str]) -> bool:
    return {column_key(GENE), column_key(SAMPLE)} <= set(map(column_key, columns))


def holds_mutations(data: Any) -> bool:
    """Whether a DataFrame or a file is a MAF, by its header."""
    if isinstance(data, pd.DataFrame):
        return is_maf(map(str, data.columns))
    try:
        return (
            is_path(data)
            and os.path.isfile(data)
            and not by_signature(os.fspath(data))
            and is_maf(read_grid(data, None, keys=("hugosymbol",), ragged=True).header)
        )
    except InputError:  # the reader of matrices will say what is wrong
        return False


def mutated_genes(
    frame: pd.DataFrame,
    source: str,
    top: int | None = None,
    burden: bool = False,
    samples: Any = None,
    clinical: Sequence[str] = (),
) -> Tumours:
    """One row for each patient, and a 0/1 factor for each of the `top` most mutated genes.

    A patient with only silent mutations, or none in those genes, has a row of zeros. `burden`
    adds a factor for the number of mutations in all the other genes. `samples` lists all that were
    sequenced, in place of the file's own `#sequenced_samples` line. The `clinical` factors
    are columns of it.
    """
    wanted = DEFAULT_TOP if top is None else whole_number("top", top)
    if clinical and is_path(samples):
        samples = read_frame(samples, keys=_SHEET_KEYS)
    frame, tested = _tested(frame, source, samples)
    genes, patients = _column(frame, GENE), _patients(frame, source)
    somatic = is_somatic(frame, source)
    lines = pd.DataFrame({"gene": genes, "patient": patients, "class": classify(frame)})
    altering = lines[somatic & changes_protein(frame, source) & ~genes.isin(_NO_GENE)]
    hits = altering.drop_duplicates(["gene", "patient"])
    if hits.empty:
        raise InputError(
            f"{source} has no mutation that changes the protein of a named gene. Check its "
            f"columns {GENE} and {EFFECT}."
        )
    ranked = hits.groupby("gene").size().sort_values(ascending=False, kind="stable")
    if top is None and len(ranked) > wanted:
        notify(
            f"{source} is a MAF file, so the table has its {wanted} most mutated genes of "
            f"{len(ranked):,}. Set top (--top) for another number."
        )
    everyone, chosen = pd.Index([*patients.unique(), *tested]).unique(), ranked.index[:wanted]
    kinds = altering[altering["gene"].isin(chosen)].groupby(["patient", "gene"])["class"]
    classes = kinds.first().mask(kinds.nunique() > 1, SEVERAL).unstack()
    classes = classes.reindex(index=everyone, columns=chosen).fillna(0).astype(int)
    table = pd.DataFrame(
        {gene: _factor(classes[gene] > 0, ["0", "1"]) for gene in chosen}, everyone
    )
    # The chosen genes are left out of the count, or fixing it would make them exclude each other.
    rest = lines[somatic & ~genes.isin(chosen)].groupby("patient")["gene"]
    if burden:
        counts = rest.size().reindex(everyone, fill_value=0).to_numpy()
        table[BURDEN] = _burden_levels(counts, source)
    if clinical:
        table = _with_clinical(table, samples, clinical)
    return Tumours(table, rest.nunique().reindex(everyone, fill_value=0).to_numpy(), classes)


def _with_clinical(table: pd.DataFrame, sheet: Any, names: Sequence[str]) -> pd.DataFrame:
    if not isinstance(sheet, pd.DataFrame):
        raise InputError("clinical (--clinical) names columns of a sheet. Give it with --samples.")
    sheet = sheet.map(label)
    ids = [sheet[name].str.replace(_TCGA_PATIENT, r"\1", regex=True) for name in sheet]
    patients = max(ids, key=lambda column: table.index.isin(column).sum())
    for name in names:
        if (heading := find_column(sheet.columns, name)) is None:
            raise InputError(
                f"The sheet has no column {name!r}. Choose from {listing(sheet.columns, 20)}."
            )
        if heading in table:
            raise InputError(
                f"{heading!r} names both a gene and a column of the sheet. Rename one."
            )
        values = sheet[heading].mask(
            sheet[heading].str.fullmatch(_UNKNOWN) | (sheet[heading] == "")
        )
        if len(split := (own := values.groupby(patients)).nunique().loc[lambda n: n > 1]):
            raise InputError(
                f"The sheet's column {heading!r} differs between the samples of "
                f"{listing(split.index, 3)}. Keep one row for each patient."
            )
        table = table.assign(
            **{heading: own.first().reindex(table.index).fillna("").astype(object)}
        )
    return table


def _tested(frame: pd.DataFrame, source: str, samples: Any) -> tuple[pd.DataFrame, list[str]]:
    """The rows to use, and the patients who were sequenced, with or without a mutation."""
    own = _column(frame, SAMPLE).str.replace(_TCGA_PATIENT, r"\1", regex=True)
    lines = re.findall(r"(?im)^#\s*sequenced_samples\s*:(.*)", frame.attrs.get("preamble", ""))
    names = " ".join(lines).replace(",", " ").split() if samples is None else _listed(samples, own)
    tested = [_TCGA_PATIENT.sub(r"\1", name) for name in names]
    if not tested:
        # Where many have one row, many have none, and a MAF file does not show them.
        if (single := np.mean(own.value_counts() == 1)) >= _MANY_SINGLES:
            notify(
                f"{single:.0%} of the samples of {source} have just one mutation, so others are "
                "likely to have none. Without those, genes seem to exclude each other. List all "
                "that were sequenced with --samples (samples= in read_table)."
            )
        return frame, []
    outside = ~own.isin(tested) & (own != "")
    if outside.all():
        raise InputError(
            f"No sample of {source}, such as {own.iloc[0]!r}, is among the sequenced ones, such "
            f"as {tested[0]!r}. Use the same ids."
        )
    if outside.any():
        fate = "kept" if samples is None else "left out"
        notify(
            f"The samples {listing(own[outside].unique(), 3)} of {source} are not listed as "
            f"sequenced, and were {fate}."
        )
    return (frame if samples is None else frame[~outside]), tested


def _listed(samples: Any, known: pd.Series) -> list[str]:
    """Ids, a file with one on each line, a case list from cBioPortal, or any table of them."""
    if is_path(samples):
        with rereadable(locate(samples)[0]) as path:
            plain = not (is_workbook(path) or by_signature(path))
            lines = (
                [line.strip() for _, line in read_lines(path) if line[0] != "#"] if plain else []
            )
            if cases := [
                line.partition(":")[2] for line in lines if line.startswith("case_list_ids")
            ]:
                return cases[0].split()
            if lines and not any(re.search(r"[\t,;]", line) for line in lines):
                samples = pd.DataFrame(
                    columns=[lines[0].strip('"')], data=[line.strip('"') for line in lines[1:]]
                )
            else:
                samples = read_frame(path, keys=_SHEET_KEYS)
    if isinstance(samples, pd.DataFrame):
        columns = [[label(x) for x in (name, *column)] for name, column in samples.items()]
        ours = set(known)
        best = max(
            columns, key=lambda x: len(ours & {_TCGA_PATIENT.sub(r"\1", name) for name in x})
        )
        samples = (
            best[1:] if _HEADING.fullmatch(column_key(best[0])) and best[0] not in ours else best
        )
    if not (names := list(filter(None, map(label, samples)))):
        raise InputError("The list of sequenced samples is empty. Give an id on each line.")
    return names


def _factor(codes: pd.Series | np.ndarray, levels: list[str]) -> pd.Categorical:
    return pd.Categorical.from_codes(np.asarray(codes, int), pd.Index(levels))


def _burden_levels(counts: np.ndarray, source: str) -> pd.Categorical:
    """A level for each doubling, since burden multiplies a gene's chance. Small ones merge."""
    starts = [0]
    for start in 2 ** np.arange(int(counts.max()).bit_length()):
        below, above = np.sum((counts >= starts[-1]) & (counts < start)), np.sum(counts >= start)
        if min(below, above) >= _SMALLEST_GROUP:
            starts.append(int(start))
    if len(starts) == 1:
        raise InputError(
            f"The patients of {source} are too few or too alike to group by their mutations in "
            "other genes. Lower top (--top), or leave out burden (--burden)."
        )
    names = [f"{low} to {high - 1}" for low, high in pairwise(starts)] + [f"{starts[-1]} or more"]
    return _factor(np.searchsorted(starts, counts, side="right") - 1, names)


def _column(frame: pd.DataFrame, name: str) -> pd.Series:
    return frame[find_column(frame.columns, name)].fillna("").astype(str)


def _patients(frame: pd.DataFrame, source: str) -> pd.Series:
    """Two tumours of one patient share their mutations, and would count that evidence twice."""
    samples = _column(frame, SAMPLE)
    if (empty := samples == "").any():
        raise InputError(
            f"{source}, line {listing(samples.index[empty], 3)}: {SAMPLE} is empty. Name the "
            "sample, or remove the row."
        )
    patients = samples.str.replace(_TCGA_PATIENT, r"\1", regex=True)
    if (merged := samples.nunique() - patients.nunique()) > 0:
        notify(
            f"{source}: {merged:,} of the samples come from a patient who has another, by their "
            "TCGA barcodes. Each patient's samples were pooled."
        )
    return patients
