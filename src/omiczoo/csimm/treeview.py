"""The tree and the data in the formats of Cluster 3.0, which Java TreeView opens."""

import re

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import leaves_list

from omiczoo.io.cells import neutralise


def gtr(tree: np.ndarray) -> str:
    """One line for each merge: its name, its two children, and their similarity."""
    genes = len(tree) + 1

    def name(node: float) -> str:
        return f"GENE{node:.0f}X" if node < genes else f"NODE{node - genes + 1:.0f}X"

    return "".join(
        f"{name(genes + number)}\t{name(left)}\t{name(right)}\t{1 - height:.6f}\n"
        for number, (left, right, height, _) in enumerate(tree)
    )


def cdt(tree: np.ndarray, values: pd.DataFrame, clusters: np.ndarray) -> str:
    """The values in the tree's order. A missing value is an empty cell."""
    lines = [
        ["GID", "UNIQID", "NAME", "GWEIGHT", *map(_one_cell, values.columns)],
        ["EWEIGHT", "", "", "", *["1"] * values.shape[1]],
    ]
    numbers, row = values.to_numpy(), "\t".join(["%.6g"] * values.shape[1])
    for gene in leaves_list(tree):
        name = _one_cell(values.index[gene])
        cells = (row % tuple(numbers[gene].tolist())).replace("nan", "")
        lines.append([f"GENE{gene}X", name, f"{name} (cluster {clusters[gene]})", "1", cells])
    return "".join("\t".join(line) + "\n" for line in lines)


def _one_cell(text: object) -> str:
    """The format has no quoting."""
    return neutralise(re.sub(r"[\t\r\n]", " ", str(text)))
