"""How a wide table was fitted, in plain words."""

import math

from omiczoo.loglinear.factors import many
from omiczoo.loglinear.findings import (
    counted,
)
from omiczoo.loglinear.stratum import Stratum
from omiczoo.models.loglinear.rows import MISSING


def describe(library: Stratum) -> list[str]:
    rows = library.rows
    incomplete = rows.counts[(rows.codes == MISSING).any(axis=0)].sum()
    sentences = [
        f"{rows.total:,} observations of {len(rows.levels):,} factors, which make "
        f"{many(math.prod(rows.levels))} cells."
        + (f" All are used, with the {incomplete:,} that lack some factor." if incomplete else ""),
        "This was fitted as a wide table, without building its cells: each factor is modelled "
        "given those before it in a learned order, and fitted.tsv lists the observed cells.",
    ]
    if not library.records("search")["order_settled"].all():
        sentences.append(
            "The search for that order reached its limit of work, so there may be a better one."
        )
    if "latent" in library.groups:
        likely = (library.pairs()["inclusion"] > 0.5).sum()
        sentences.append(
            f"Inclusion is over 1/2 for {counted(likely, 'pair')}. These probabilities rest on a "
            "pseudo-likelihood, and so are approximate."
        )
    return sentences
