"""Find the motifs that tell each pair of clusters apart (section 3.3 of the MIX_L paper)."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import rankdata
from threadpoolctl import threadpool_limits

from omiczoo.analysis.inputs import opened
from omiczoo.analysis.logistic import cross_validate
from omiczoo.io.checks import notify
from omiczoo.io.coerce import as_matrix
from omiczoo.io.files import honours_encoding
from omiczoo.io.genes.clusterings import as_clustering
from omiczoo.validation.arguments import check_choice, whole_number
from omiczoo.validation.errors import InputError, listing

_SELECTED = ["cluster_a", "cluster_b", "motif", "coefficient", "stronger_in"]
_PAIRS = ["cluster_a", "cluster_b", "genes_a", "genes_b", "motifs", "penalty", "auc"]


@dataclass(frozen=True, eq=False, repr=False)
class MotifSelection:
    """What `select_motifs` returns. The best separated pairs come first.

    Attributes:
        selected: a row for each motif chosen for a pair. `coefficient` is the log-odds of
            `cluster_a` per standard deviation of the motif's score.
        pairs: a row for each pair, with its number of `motifs` and its held-out `auc`.
    """

    selected: pd.DataFrame
    pairs: pd.DataFrame

    def __repr__(self) -> str:
        separated = self.pairs[self.pairs["motifs"] > 0]
        lines = [f"Motifs separate {len(separated):,} of {len(self.pairs):,} pairs of clusters."]
        chosen = self.selected.groupby(["cluster_a", "cluster_b"])["motif"]
        for pair in separated.head(10).itertuples():
            names = listing(chosen.get_group((pair.cluster_a, pair.cluster_b)), 3)
            lines.append(f"  {pair.cluster_a} and {pair.cluster_b} (AUC {pair.auc:.2f}): {names}")
        return "\n".join(lines)


@honours_encoding
def select_motifs(
    clusters: Any,
    scores: Any,
    *,
    column: str = "cluster",
    folds: int = 5,
    rule: str = "1se",
    min_size: int = 10,
    seed: int = 0,
    progress: bool | None = None,
    encoding: str | None = None,
) -> MotifSelection:
    """For each pair of clusters, pick motifs by cross-validated ℓ1 logistic regression.

    Args:
        clusters: a fit, a result folder, a Series by gene, or a file with `id` and `cluster`.
            Singletons, in cluster 0, take no part.
        scores: genes by motifs, as from `score_motifs`.
        column: the column that holds the clusters.
        folds: of the cross-validation.
        rule: "min" takes the penalty with the least held-out loss. "1se" takes the largest within
            one standard error of that, which picks fewer motifs by chance.
        min_size: leave out clusters with fewer scored genes.
        seed: of the split into folds.
        progress: show a progress bar. By default, in a terminal or a notebook.
    """
    from omiczoo.execution.progress import choose_progress

    check_choice("rule", rule, ("1se", "min"))
    whole_number("folds", folds, 2)
    whole_number("min_size", min_size, folds)
    whole_number("seed", seed, 0)
    features = as_matrix(scores).values.dropna()
    members = _members(as_clustering(opened(clusters), column).dropna(), features, min_size)
    # Dealing each cluster out evenly keeps every fold's balance of the two.
    generator = np.random.default_rng(seed)
    fold = {name: generator.permutation(len(rows)) % folds for name, rows in members.items()}
    pairs, selected, unsettled = [], [], []
    work = list(combinations(members, 2))
    bar = choose_progress(progress)("Comparing clusters", len(work))
    with bar as advance, threadpool_limits(1, "blas"):
        for a, b in work:
            sizes = len(members[a]), len(members[b])
            outcome, split = np.repeat([1.0, 0.0], sizes), np.r_[fold[a], fold[b]]
            choice = cross_validate(
                np.r_[members[a], members[b]], outcome, split, one_se=rule == "1se"
            )
            weights = pd.Series(choice.coefficients, features.columns)
            weights = weights[weights != 0].sort_values(key=abs, ascending=False)
            auc = _auc(choice.held_out, sizes[0]) if len(weights) else 0.5
            pairs.append((a, b, *sizes, len(weights), choice.penalty, auc))
            selected.append([(a, b, name, w, a if w > 0 else b) for name, w in weights.items()])
            if not choice.converged:
                unsettled.append(f"{a} and {b}")
            advance(1)
    if unsettled:
        notify(
            f"The regression did not converge for the clusters {listing(unsettled)}. "
            "Remove motifs that nearly repeat each other."
        )
    table = pd.DataFrame(pairs, columns=_PAIRS).sort_values("auc", ascending=False, kind="stable")
    rows = [row for at in table.index for row in selected[at]]
    return MotifSelection(pd.DataFrame(rows, columns=_SELECTED), table.reset_index(drop=True))


def _members(clustering: pd.Series, features: pd.DataFrame, min_size: int) -> dict[Any, np.ndarray]:
    """Each large enough cluster's scores, with the genes in an order that depends on no file's."""
    scored = clustering.index.isin(features.index)
    if not scored.any():
        raise InputError(
            f"The clusters have genes such as {listing(clustering.index[:3])}, but the scored "
            f"promoters are {listing(features.index[:3]) or 'none'}. Use the same ids for both."
        )
    if not scored.all():
        notify(
            f"{np.sum(~scored):,} of the {len(scored):,} clustered genes have no scored promoter, "
            f"and were left out: {listing(clustering.index[~scored], 3)}. Check their ids."
        )
    clustering = clustering[scored].sort_index()
    sizes = clustering.value_counts(sort=False)
    large = sizes.index[sizes >= min_size]
    if len(large) < 2:
        raise InputError(
            f"Fewer than two clusters have {min_size} genes with a promoter. "
            "Use fewer clusters, or lower --min-size (min_size= in Python)."
        )
    if len(small := sizes.index[sizes < min_size]):
        notify(
            f"The clusters {listing(small)} have fewer than {min_size} genes with a promoter, and "
            "were left out. Lower --min-size to compare them too."
        )
    return {name: features.loc[clustering.index[clustering == name]].to_numpy() for name in large}


def _auc(predictions: np.ndarray, positives: int) -> float:
    """The first `positives` predictions are those that should be high."""
    mean_rank = rankdata(predictions)[:positives].mean()
    return float((mean_rank - (positives + 1) / 2) / (len(predictions) - positives))
