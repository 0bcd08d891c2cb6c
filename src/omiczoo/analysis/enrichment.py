"""Which gene sets are over-represented in which clusters."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, stats

from omiczoo.analysis.inputs import opened
from omiczoo.io.checks import notify
from omiczoo.io.files import honours_encoding
from omiczoo.io.genes.clusterings import as_clustering
from omiczoo.io.genes.lists import as_gene_list
from omiczoo.io.genes.sets import as_gene_sets
from omiczoo.preprocessing.anova import benjamini_hochberg
from omiczoo.validation.arguments import whole_number
from omiczoo.validation.errors import InputError, listing

_LOOSER: dict[str, Callable[[str], str]] = {
    "letter case": str.casefold,
    "the version after an Ensembl id": lambda gene: re.sub(r"^(ENS\w+)\.\d+$", r"\1", gene),
}


class Membership(NamedTuple):
    names: np.ndarray
    descriptions: np.ndarray
    matrix: sparse.csr_array  # sets by genes, 0 or 1


def membership(
    gene_sets: Any,
    genes: pd.Index,
    min_size: int,
    max_size: int,
    ontology: Any = None,
    symbols: pd.Series | None = None,
) -> Membership:
    """Keep the sets that hold from `min_size` to `max_size` of `genes`."""
    whole_number("min_size", min_size)
    whole_number("max_size", max_size, min_size)
    named = {} if symbols is None else symbols[symbols != ""].drop_duplicates().to_dict()
    sets = as_gene_sets(gene_sets, [*genes, *named.values()], ontology)
    listed = {gene.casefold() for found in sets.values() for gene in found.genes}
    by_symbol = pd.Index([named.get(gene, gene) for gene in genes])
    if by_symbol.is_unique:  # the sets may name the genes by either
        genes = max(genes, by_symbol, key=lambda ids: ids.str.casefold().isin(listed).sum())
    position = _positions(genes, {gene for found in sets.values() for gene in found.genes})
    members = {name: {position[g] for g in sets[name].genes if g in position} for name in sets}
    if not any(members.values()):
        examples = sorted({gene for found in sets.values() for gene in found.genes})[:3]
        raise InputError(
            f"The gene sets have ids such as {listing(examples)}, but the data have "
            f"{listing(genes[:3])}. Use sets for the same species and the same kind of id."
        )
    kept = {name: sorted(at) for name, at in members.items() if min_size <= len(at) <= max_size}
    if not kept:
        raise InputError(
            f"No gene set holds from {min_size} to {max_size} of the {len(genes):,} genes. "
            "Widen --min-size and --max-size (min_size= and max_size= in Python)."
        )
    columns = np.concatenate(list(kept.values()))
    bounds = np.cumsum([0, *map(len, kept.values())])
    matrix = sparse.csr_array(
        (np.ones(len(columns), int), columns, bounds), (len(kept), len(genes))
    )
    descriptions = [sets[name].description for name in kept]
    return Membership(np.array(list(kept), object), np.array(descriptions, object), matrix)


def _positions(genes: pd.Index, members: set[str]) -> dict[str, int]:
    """Where the sets' genes are among `genes`. Ids match loosely only if few match exactly."""
    position = {gene: at for at, gene in enumerate(genes)}
    exact = {gene: position[gene] for gene in members if gene in position}
    for what, key in _LOOSER.items():
        loose = {key(gene): at for gene, at in position.items()}
        matched = {gene: loose[key(gene)] for gene in members if key(gene) in loose} | exact
        if (found := len(set(matched.values()))) > 1.5 * len(exact):
            notify(
                f"Only {len(exact):,} of the {len(genes):,} genes are in any set as they are "
                f"spelt, but {found:,} are if {what} is ignored, so it was. Check that the sets "
                "suit the species and its annotation."
            )
            return matched
    return exact


@honours_encoding
def enrich(
    clusters: Any,
    gene_sets: Any,
    *,
    background: Any = None,
    column: str = "cluster",
    min_size: int = 5,
    max_size: int = 500,
    ontology: Any = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Test every gene set for over-representation in every cluster, by Fisher's exact test.

    Args:
        clusters: a fit, a result folder, a Series by gene, or a file with `id` and `cluster`.
            Cluster 0 holds the singletons, which belong only to the background. A fit of `Effects`
            gives the genes that go up, and those that go down, in each contrast.
        gene_sets: a GMT or GAF file, or a mapping from names to genes.
        background: the genes that could have been in a cluster: ids, a Matrix, or a file with
            ids in its first column. By default, the genes that were clustered.
        column: the column that holds the clusters.
        min_size, max_size: test the sets that hold this many of the background's genes.
        ontology: an OBO file, such as go-basic.obo. Each term then holds its descendants' genes.
        encoding: of text files that have no byte-order mark and are not UTF-8.

    Returns:
        A row for each cluster and set, the smallest one-sided `p` first. `fdr` is the
        Benjamini-Hochberg adjustment over all rows, and `fold` is the `overlap` over what chance
        would give.
    """
    ids, lists = _gene_lists(clusters := opened(clusters), column)
    genes = ids if background is None else as_gene_list(background, ids)
    if len(outside := ids.difference(genes)):
        raise InputError(
            f"The background lacks genes that were clustered: {listing(outside)}. Add them to it."
        )
    symbols = getattr(clusters, "_symbols", None) if background is None else None
    sets = membership(gene_sets, genes, min_size, max_size, ontology, symbols)
    found = [
        _overlaps(sets, genes, genes.isin(members)).assign(cluster=name)
        for name, members in lists.items()
    ]
    table = pd.concat(found, ignore_index=True)
    overlap, drawn, marked = (table[name] for name in ("overlap", "cluster_size", "set_size"))
    table["background_size"] = len(genes)
    table["fold"] = overlap * len(genes) / (drawn * marked)
    table["p"] = stats.hypergeom.sf(overlap - 1, len(genes), marked, drawn).clip(0, 1)
    table["fdr"] = benjamini_hochberg(table["p"].to_numpy())
    table = table[["cluster", *table.columns.drop(["cluster", "genes"]), "genes"]]
    return table.sort_values("p", kind="stable", ignore_index=True)


def _gene_lists(clusters: Any, column: str) -> tuple[pd.Index, dict[Any, pd.Index]]:
    if not hasattr(clusters, "_gene_lists"):
        clustering = as_clustering(clusters, column)
        return clustering.index, {
            name: clustering.index[clustering == name] for name in clustering.cat.categories
        }
    ids, lists = clusters._gene_lists()
    if not (lists := {name: members for name, members in lists.items() if len(members)}):
        raise InputError("No gene changes in this fit, so there is nothing to test for enrichment.")
    return ids, lists


def _overlaps(sets: Membership, genes: pd.Index, inside: np.ndarray) -> pd.DataFrame:
    shared = sets.matrix[:, np.flatnonzero(inside)]
    names = np.split(genes[inside].to_numpy()[shared.indices], shared.indptr[1:-1])
    return pd.DataFrame(
        {
            "set": sets.names,
            "description": sets.descriptions,
            "overlap": shared.sum(axis=1),
            "cluster_size": inside.sum(),
            "set_size": sets.matrix.sum(axis=1),
            "genes": [",".join(sorted(found)) for found in names],
        }
    )
