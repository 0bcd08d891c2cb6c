"""Sum the rows of transcripts into genes."""

import re
from collections.abc import Mapping
from itertools import chain, islice
from typing import Any

import pandas as pd

from omiczoo.io.cells import clean, find_column, label
from omiczoo.io.checks import notify
from omiczoo.io.files import is_path, is_workbook, locate, read_lines, rereadable
from omiczoo.io.formats import by_signature
from omiczoo.io.formats.base import Loaded
from omiczoo.io.genome.gtf import read_transcripts
from omiczoo.io.text.grid import read_frame
from omiczoo.validation.errors import InputError, listing

_GTF_LINE = re.compile(r"([^\t]*\t){3}\d+\t\d+\t([^\t]*\t){3}")


def sum_transcripts(loaded: Loaded, tx2gene: Any, source: str) -> Loaded:
    """Ids match as they are, or else without GENCODE's |suffixes and without their versions."""
    values, name = loaded.values, str(tx2gene) if is_path(tx2gene) else "tx2gene"
    if (values < 0).any(axis=None):
        raise InputError(f"{source} has negative values, which cannot be summed. Give counts.")
    table = _read_map(tx2gene)
    if table.shape[1] < 2:
        raise InputError(f"{name} has one column. Give each transcript's id, then its gene's.")
    stems = _stems(values.index)
    overlap = table.apply(lambda column: stems.isin(_stems(column)).sum())
    if not overlap.any():
        raise InputError(
            f"{name} has none of the ids of {source}, such as {listing(values.index, 2)}. Give the "
            "annotation that the transcripts were counted against."
        )
    ids, rest = table[overlap.idxmax()], table.drop(columns=overlap.idxmax())
    heading = (
        find_column(rest.columns, "gene_id", "ensembl_gene_id", "Gene stable ID") or rest.columns[0]
    )
    table = table[(rest[heading] != "") & (rest[heading] != "NA")]
    ids, genes = ids[table.index], table[heading]
    exact = _lookup(ids, genes, values.index.str.split("|").str[0], name)
    gene = exact.fillna(_lookup(_stems(ids), genes, stems, None))
    if (lost := gene.isna().to_numpy()).any():
        share = values[lost].sum().sum() / max(values.sum().sum(), 1e-300)
        notify(
            f"{lost.sum():,} transcripts of {source}, with {share:.1%} of the reads, have no gene "
            f"in {name} and were left out: {listing(values.index[lost], 3)}."
        )
    summed = values.groupby(gene.to_numpy(), sort=False).sum(min_count=1).rename_axis("gene")
    notes = summed.iloc[:, :0]
    if symbol := find_column(table.columns, "gene_name", "symbol", "external_gene_name", "2"):
        first = table[symbol].groupby(genes).first()
        notes = notes if symbol == heading or (first == "").all() else notes.assign(symbol=first)
    return loaded._replace(values=summed, annotation=notes)


def _stems(ids: Any) -> pd.Index:
    """A version follows an accession. In PB.1.2 or AT1G01010.1, the number names the isoform."""
    first = pd.Index(ids).str.split("|").str[0]
    return first.str.replace(r"^((?:ENS[A-Z]*T|[NX][MR]_)\d+)\.\d+$", r"\1", regex=True)


def _lookup(ids: Any, genes: pd.Series, wanted: pd.Index, name: str | None) -> pd.Series:
    """An id with two genes is an error in the map that `name` names, and otherwise has none."""
    pairs = pd.DataFrame({"id": list(ids), "gene": list(genes)}).drop_duplicates()
    torn = pairs["id"].duplicated(keep=False)
    if name and len(both := wanted.intersection(pd.Index(pairs["id"][torn]))):
        raise InputError(f"{name} gives several genes for {listing(both, 3)}. Keep one for each.")
    return (
        pairs[~torn].set_index("id")["gene"].reindex(wanted).reset_index(drop=True).astype(object)
    )


def _read_map(tx2gene: Any) -> pd.DataFrame:
    """A header may be absent, so a text file's first line is also kept as a row."""
    if isinstance(tx2gene, Mapping | pd.Series):
        tx2gene = pd.Series(tx2gene).rename_axis("transcript").reset_index(name="gene_id")
    if isinstance(tx2gene, pd.DataFrame):
        return tx2gene.reset_index(drop=True).map(label).rename(columns=str)
    source = locate(tx2gene)[0]
    with rereadable(source) as path:
        if not (by_signature(path) or is_workbook(path)):
            lines = (line for _, line in read_lines(path) if not line.startswith("#"))
            if any(map(_GTF_LINE.match, islice(lines, 5))):
                return read_transcripts(path)
        frame = read_frame(tx2gene if path == source else path, repeats_allowed=True)
    frame = frame.drop(columns="", errors="ignore")
    header = [clean(str(name)) for name in frame.columns]
    rows = pd.DataFrame(chain([header], frame.to_numpy().tolist())).map(label)
    named = any(re.search(r"(?i)^(tx|transcript|target|gene|ensembl)\D*$", name) for name in header)
    return rows.set_axis(header, axis=1) if named else rows.rename(columns=str)
