"""How well a score for pairs of genes finds the pairs that share a gene set."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from omiczoo.analysis.enrichment import membership
from omiczoo.io.checks import notify
from omiczoo.io.coerce import as_matrix
from omiczoo.io.files import honours_encoding, is_path
from omiczoo.validation.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVE_POINTS = 300


@dataclass(frozen=True, eq=False, repr=False)
class PairROC:
    """What `pair_roc` returns.

    Attributes:
        auc: the chance that a pair with a set in common outscores one without. Ties count half.
        chance: the share of all pairs that have a set in common.
        curve: for the `top` pairs, down to `threshold`: the `false_positive_rate`, the
            `true_positive_rate`, and the `precision`, which is the share with a set in common.
            A cut through tied pairs takes their average.
    """

    auc: float
    chance: float
    curve: pd.DataFrame

    def plot(self) -> "Figure":
        """Draw the ROC curve, and the precision of the top pairs."""
        from matplotlib.ticker import EngFormatter

        from omiczoo.report.plotting import GREY, new_figure, plain_log_ticks, style

        with style():
            figure = new_figure(8, 3.6)
            roc, best = figure.subplots(1, 2)
            rates = (np.r_[0, self.curve[f"{kind}_positive_rate"]] for kind in ("false", "true"))
            roc.plot(*rates, label=f"AUC {self.auc:.3f}")
            roc.plot([0, 1], [0, 1], "--", color=GREY, label="Chance")
            roc.set(xlabel="False positive rate", ylabel="True positive rate")
            roc.legend(loc="lower right")
            best.semilogx(self.curve["top"], self.curve["precision"])
            best.axhline(self.chance, linestyle="--", color=GREY)
            best.set(xlabel="Top pairs", ylabel="Share with a set in common", ylim=(0, 1.02))
            plain_log_ticks(best.xaxis)
            best.xaxis.set_major_formatter(EngFormatter(sep=""))
        return figure

    def __repr__(self) -> str:
        lines = [
            f"AUC {self.auc:.3f} over {self.curve['top'].iloc[-1]:,} pairs, of which "
            f"{self.chance:.1%} have a set in common."
        ]
        shown = self.curve[self.curve["top"].isin([100, 1000, 5000, 20000])]
        lines += [
            f"Of the top {row.top:,}, {row.precision:.1%} have." for row in shown.itertuples()
        ]
        return "\n".join(lines)


@honours_encoding
def pair_roc(
    scores: Any,
    gene_sets: Any,
    *,
    min_size: int = 5,
    max_size: int = 200,
    ontology: Any = None,
    encoding: str | None = None,
) -> PairROC:
    """Rank pairs of genes by a score, and see how soon those with a set in common come up.

    Only genes that are in a set of the right size take part.

    Args:
        scores: a symmetric genes by genes DataFrame or file, in which higher means more alike;
            or a CSIMM fit or its folder, for its `similarity()`.
        gene_sets: a GMT file, or a mapping from names to genes.
        min_size, max_size: use the sets that hold this many of the genes.
        ontology, encoding: as in `enrich`.
    """
    frame = _as_scores(scores)
    sets = membership(gene_sets, frame.index, min_size, max_size, ontology).matrix
    related, unrelated = _split_pairs(frame.to_numpy(), sets.toarray().astype(bool))
    if not len(related) or not len(unrelated):
        raise InputError(
            f"{'All' if len(related) else 'No'} pairs of these genes have a set in common, so "
            "there is nothing to tell apart. Use other sets, or other limits on their size."
        )
    beaten = sum(np.searchsorted(unrelated, related, side).mean() for side in ("left", "right"))
    auc, chance = beaten / 2 / len(unrelated), len(related) / (len(related) + len(unrelated))
    return PairROC(float(auc), chance, _curve(related, unrelated))


def _as_scores(scores: Any) -> pd.DataFrame:
    if is_path(scores) and (os.path.isdir(scores) or str(scores).endswith(".nc")):
        from omiczoo.core.zoo import load

        scores = load(scores)
    if hasattr(scores, "settings"):
        if not hasattr(scores, "similarity"):
            raise InputError("Only a CSIMM fit scores pairs of genes. Give a matrix of scores.")
        scores = scores.similarity()
    matrix = as_matrix(scores)
    frame = matrix.values
    if set(frame.index) != set(frame.columns):
        raise InputError(f"The rows and the columns of {matrix.source} must be the same genes.")
    return frame if frame.index.equals(frame.columns) else frame[frame.index]


def _split_pairs(scores: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted scores of the pairs with a set in common, and of the other pairs."""
    genes = np.flatnonzero(members.any(axis=0))
    related, unrelated = [], []
    for at, gene in enumerate(genes):
        later = genes[at + 1 :]
        row = scores[gene, later]
        if not np.allclose(row, scores[later, gene], rtol=1e-4, equal_nan=True):
            raise InputError("The scores are not symmetric. Fill in both halves of the matrix.")
        shares = members[members[:, gene]].any(axis=0)[later]
        related.append(row[shares])
        unrelated.append(row[~shares])
    first, second = np.sort(np.concatenate(related)), np.sort(np.concatenate(unrelated))
    if unscored := np.isnan(first).sum() + np.isnan(second).sum():
        notify(f"{unscored:,} pairs have no score, and were left out. Score them to include them.")
    return first[~np.isnan(first)], second[~np.isnan(second)]


def _curve(related: np.ndarray, unrelated: np.ndarray) -> pd.DataFrame:
    pairs = len(related) + len(unrelated)
    round_numbers = np.outer(10 ** np.arange(12), [1, 2, 5]).ravel()
    spaced = [space(1, pairs, _CURVE_POINTS) for space in (np.linspace, np.geomspace)]
    top = np.union1d(np.rint(spaced).astype(int), round_numbers[round_numbers <= pairs])
    everything = np.concatenate([related, unrelated])
    everything.sort(kind="stable")  # a merge, since both parts are in order
    threshold = everything[pairs - top]

    def above_and_tied(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = (np.searchsorted(scores, threshold, side) for side in ("left", "right"))
        return len(scores) - high, high - low

    (hits, tied_hits), (above, tied) = above_and_tied(related), above_and_tied(everything)
    hits = hits + (top - above) * tied_hits / tied
    return pd.DataFrame(
        {
            "top": top,
            "threshold": threshold,
            "false_positive_rate": (top - hits) / len(unrelated),
            "true_positive_rate": hits / len(related),
            "precision": hits / top,
        }
    )
