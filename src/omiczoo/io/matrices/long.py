"""Long matrices, which have a row for each gene in each sample."""

import pandas as pd

from omiczoo.io.cells import column_key, label
from omiczoo.io.checks import notify
from omiczoo.io.formats.base import Loaded
from omiczoo.io.matrices.columns import is_id_heading
from omiczoo.io.sheet import SAMPLE_HEADINGS
from omiczoo.validation.errors import InputError, listing

_SAMPLE_KEYS = (*SAMPLE_HEADINGS, "variable", "var2", "run", "library", "filename")
_MEASURES = {"value", "count", "counts", "tpm", "fpkm", "cpm", "expression", "intensity", "mean"}
# A long table has at least this share of the pairs of gene and sample.
_LEAST_FILLED = 0.5


def widen(loaded: Loaded, source: str) -> Loaded:
    """Give a long matrix a column for each sample. Any other is returned as it is."""
    ids, numeric = loaded.values.index, list(loaded.values.columns)
    numbered = not ids.name and len(numeric) == 1 and loaded.annotation.shape[1] > 1
    if ids.is_unique and not numbered:
        return loaded
    frame = pd.concat([loaded.annotation, loaded.values], axis=1).reset_index(drop=True)
    if not frame.columns.is_unique or ids.name in frame.columns:
        return loaded
    if not ids.is_unique:
        frame.insert(0, ids.name or "id", ids)
    gene = _gene_column(frame)
    genes = frame[gene].map(label)
    if genes.nunique() > 0.75 * len(frame):
        return loaded
    keys = _sample_columns(frame.drop(columns=gene), genes, numeric)
    if not keys:
        return loaded
    parts = zip(*(frame[name].map(label) for name in keys), strict=True)
    samples = pd.Series(list(map("_".join, parts)))
    if (samples == "").any():
        raise InputError(
            f"{source} is a long table, but a row of {genes[samples == ''].iloc[0]!r} has no "
            f"{keys[0]!r}. Fill it in or remove the row."
        )
    described = [name for name in frame if name != gene and _follows(frame[name], samples)]
    measures = [name for name in numeric if name not in described]
    measures = [name for name in measures if not _follows(frame[name], genes)] or measures
    if len(measures) != 1:
        if column_key(keys[0]) in _SAMPLE_KEYS or _MEASURES & set(map(column_key, measures)):
            raise InputError(
                f"{source} is a long table, with a row for each {gene!r} and {listing(keys)}, and "
                f"several columns of values: {listing(measures)}. Keep one, and name the others "
                "in --annotation (annotation= in Python)."
            )
        return loaded
    # A pair that comes twice stays as a repeated id, for --repeats to settle.
    copy = genes.groupby([genes, samples]).cumcount()
    rows = pd.MultiIndex.from_arrays([genes, copy, samples])
    wide = frame[measures[0]].set_axis(rows).unstack()
    wide = wide.reindex(rows.droplevel(2).unique(), columns=samples.unique()).droplevel(1)
    notify(
        f"{source} is a long table. It was read as {len(wide):,} rows by {gene!r} and "
        f"{wide.shape[1]:,} samples by {listing(keys)}, with the values of {measures[0]!r}."
    )
    facts = [name for name in described if column_key(name) not in SAMPLE_HEADINGS]
    sheet = frame[facts].set_axis(samples)[~samples.duplicated().to_numpy()] if facts else None
    return Loaded(wide, wide.iloc[:, :0], sheet)


def _gene_column(frame: pd.DataFrame) -> str:
    def of_genes(name: str) -> bool:
        return is_id_heading(name) and column_key(name) not in _SAMPLE_KEYS

    others = (name for name in frame if column_key(name) not in _SAMPLE_KEYS)
    return next(filter(of_genes, frame), next(others, frame.columns[0]))


def _sample_columns(frame: pd.DataFrame, genes: pd.Series, numeric: list[str]) -> list[str]:
    """The fewest columns that tell a gene's rows apart, and do so alike for most genes."""

    def filled(names: list[str]) -> float:
        pairs = frame[names].assign(_gene=genes).drop_duplicates()
        return len(pairs) / (genes.nunique() * len(frame[names].drop_duplicates()))

    most = 2 * genes.value_counts().max()
    candidates = [
        name
        for name in sorted(frame, key=lambda name: column_key(name) not in _SAMPLE_KEYS)
        if column_key(name) not in _MEASURES
        and [name] != numeric
        and 1 < frame[name].nunique() <= most
        and not _follows(frame[name], genes)
    ]
    keys: list[str] = []
    for name in candidates:
        if filled([*keys, name]) > _LEAST_FILLED:
            keys.append(name)
            if not frame[keys].assign(_gene=genes).duplicated().any():
                break
    return keys


def _follows(column: pd.Series, groups: pd.Series) -> bool:
    """Has the column one value in each group?"""
    return bool(column.groupby(groups).nunique().max() <= 1)
