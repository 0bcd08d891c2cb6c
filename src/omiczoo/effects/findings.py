"""What a fit of effects found, and the reasons to take care with it."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from omiczoo.effects.noise import FEW_GENES
from omiczoo.effects.rotation import SIGNIFICANCE
from omiczoo.results.labelled import Groups, labels
from omiczoo.validation.errors import listing

CALLED = 0.05  # the local false sign rate under which a gene changes
_LISTED = 8
_FEWEST_SHARED = 20  # genes, for a share to mean anything


def summary(groups: Groups) -> pd.DataFrame:
    change, lfsr = (groups["estimates"][name].values for name in ("log2_fold_change", "lfsr"))
    called = lfsr < CALLED
    columns = {
        "changed": called.sum(axis=0),
        "up": (called & (change > 0)).sum(axis=0),
        "down": (called & (change < 0)).sum(axis=0),
        "twofold": (called & (np.abs(change) > 1)).sum(axis=0),
        "rotation_p": groups["constant_data"]["rotation_p"].values.copy(),
    }
    return pd.DataFrame(columns, labels(groups["estimates"], "contrast"))


def sharing(groups: Groups) -> pd.DataFrame:
    change, lfsr = (groups["estimates"][name].values for name in ("log2_fold_change", "lfsr"))
    called, names = lfsr < CALLED, labels(groups["estimates"], "contrast")
    change, called = change[called.any(axis=1)], called[called.any(axis=1)]
    shares = np.full((len(names), len(names)), np.nan)
    for at in np.flatnonzero(called.any(axis=0)):
        either, own = called | called[:, [at]], change[:, [at]]
        alike = (
            (change * own > 0)
            & (np.abs(change) < 2 * np.abs(own))
            & (np.abs(own) < 2 * np.abs(change))
        )
        shares[at] = shares[:, at] = (alike & either).sum(axis=0) / either.sum(axis=0)
    return pd.DataFrame(shares, names, names.rename(None))


def sentences(
    groups: Groups, called_by: Callable[[pd.Index], pd.Index], nouns: tuple[str, str]
) -> Iterator[str]:
    one, several = nouns
    table, estimates = summary(groups), groups["estimates"]
    lfsr, change = estimates["lfsr"].values, estimates["log2_fold_change"].values
    tested, changed = np.sum(~np.isnan(lfsr[:, 0])), (lfsr < CALLED).any(axis=1).sum()
    where = f" in at least one of {len(table)} comparisons" * (len(table) > 1)
    yield (
        f"{changed:,} of {tested:,} {several} change{where}, with under "
        "a 5% chance that the direction is wrong."
    )
    names = called_by(labels(estimates, "id"))
    shown = table.reset_index().query("changed > 0").nlargest(_LISTED, "changed").sort_index()
    for at, row in zip(shown.index, shown.itertuples(), strict=True):
        sure = np.where(lfsr[:, at] < CALLED, change[:, at], 0)
        largest = [
            f"{names[gene]} ({sure[gene]:+.1f})"
            for gene in np.argsort(-np.abs(sure), kind="stable")[:3]
            if sure[gene]
        ]
        yield (
            f"{row.contrast}: {row.up:,} up and {row.down:,} down. "
            f"The largest log2 changes are in {', '.join(largest)}."
        )
    if (more := np.count_nonzero(table["changed"]) - len(shown)) > 0:
        yield (
            f"Fewer {several} change in {more} more of the comparisons, which contrasts.tsv lists."
        )
    if changed and len(silent := table.index[table["changed"] == 0]):
        yield f"No {one} is shown to change in {listing(silent)}."
    many = table.index[table["changed"] >= _FEWEST_SHARED]
    if len(many) > 1:
        shares = sharing(groups).loc[many, many].to_numpy()
        first, second = np.triu_indices(len(many), 1)
        order = np.argsort(-shares[first, second], kind="stable")
        said = [
            f"{many[first[at]]!r} and {many[second[at]]!r} share "
            f"{shares[first[at], second[at]]:.0%}"
            for at in order[[0, -1]]
        ]
        least = f", the most of any two; {said[1]}, the least" * (len(order) > 1)
        yield f"In direction and within twofold in size, {said[0]} of their changes{least}."
    if untested := len(lfsr) - tested:
        yield f"{untested:,} {several} have too few reads or values to be tested, and have NA."


def warnings(groups: Groups, converged: bool) -> Iterator[str]:
    table = summary(groups)
    if not converged:
        yield (
            "The prior had not converged, so the "
            "shrinkage may be off. Compare the unshrunk estimates."
        )
    if (genes := np.sum(~np.isnan(groups["estimates"]["lfsr"].values[:, 0]))) < FEW_GENES:
        yield (
            f"{genes} genes are too few to learn how changes go together, so the prior takes all "
            "conditions alike, and learns only how large changes are. Give all the genes if you "
            "have more."
        )
    if len(doubted := table.index[table["rotation_p"] > SIGNIFICANCE]):
        yield (
            f"The samples as a whole differ no more in {listing(doubted)} than replicates do, so "
            "no gene is called there. If you expected a change, check the sheet, and name any "
            "batches or donors with --block."
        )
