"""Where the factors stand in a drawing of the graph, and the tumours in an oncoplot."""

from collections.abc import Sequence

import networkx as nx
import numpy as np
import pandas as pd

from omiczoo.io.tables.variants import CLASSES
from omiczoo.loglinear.cohort import cohort_of
from omiczoo.loglinear.stratum import Stratum
from omiczoo.results.labelled import labels

RING = 14  # factors; more are laid out by their edges
_ONCOPLOT_GENES, _ONCOPLOT_TUMOURS = 40, 2500


def place_factors(libraries: Sequence[Stratum]) -> dict[str, np.ndarray]:
    """The same places in every library. In a large graph, a factor with no edge has none."""
    union = nx.compose_all([library.graph() for library in libraries])
    union.remove_nodes_from(list(nx.isolates(union)) if len(union) > RING else [])
    return _ring(list(union)) if len(union) <= RING else _spread(union)


def _ring(factors: list[str]) -> dict[str, np.ndarray]:
    angles = np.pi / 2 - np.linspace(0, 2 * np.pi, len(factors), endpoint=False)
    return dict(zip(factors, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))


def _spread(union: nx.Graph) -> dict[str, np.ndarray]:
    """Kamada–Kawai, with separate pieces a little further apart than the widest is long."""
    steps = dict(nx.all_pairs_shortest_path_length(union))
    far = 1 + max(max(row.values()) for row in steps.values()) ** 0.75
    distances = {
        a: {b: steps[a][b] ** 0.75 if b in steps[a] else far for b in union} for a in union
    }
    return nx.kamada_kawai_layout(union, distances, nx.spring_layout(union, weight=None, seed=0))


def is_cohort(library: Stratum) -> bool:
    return "patients" in library.groups or (
        "burden" in library.groups
        and library.records("burden")["verdict"].iloc[0] in ("allowed", "refused")
    )


def oncoplot(library: Stratum) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The most mutated genes by the tumours, sorted gene by gene, and the names of the values."""
    names: Sequence[str]
    if (patients := library.groups.get("patients")) is not None:
        table = pd.DataFrame(
            patients["class"].values, labels(patients, "patient"), labels(patients, "gene")
        )
        table, names = table[patients["owner"].values == library.index], CLASSES
    else:
        cohort = cohort_of(library.tables, library.index)
        assert cohort is not None
        genes = np.array(library.tables.factors)[cohort.genes]
        table, names = pd.DataFrame(cohort.hits.T.astype(int), columns=genes), ("none", "mutated")
    shares = (table > 0).mean().sort_values(ascending=False, kind="stable")[:_ONCOPLOT_GENES]
    table = table[shares.index]
    table = table.iloc[np.lexsort((table == 0).to_numpy().T[::-1])]
    table = table.iloc[:: 1 + len(table) // _ONCOPLOT_TUMOURS].T
    table.index = pd.Index([f"{gene} ({share:.0%})" for gene, share in shares.items()])
    return table.rename_axis(columns="tumours"), tuple(names)
