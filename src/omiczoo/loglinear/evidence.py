"""What the data support: the same tests, whichever method fitted the probabilities."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from omiczoo.inference.loglinear.graph import Pair, Tested, weigh_edges
from omiczoo.inference.loglinear.interactions import weigh_interactions
from omiczoo.inference.loglinear.ordering import Network
from omiczoo.loglinear.factors import Factors
from omiczoo.loglinear.settings import LogLinearSettings
from omiczoo.models.loglinear.rows import Rows, Term

CO_OCCUR, EXCLUDE, VARIES, STRUCTURAL = "co-occur", "exclude", "varies", "structural zero"
_ABSENT = frozenset({
    "0", "0.0", "n", "no", "false", "absent", "out", "skipped", "excluded", "-", "neg",
    "negative", "wt", "wildtype", "wild-type", "off", "none",
})  # fmt: skip
_COLUMNS = {
    "first": str, "second": str, "strength": float, "p": float, "fdr": float, "relation": str,
    "log_odds_ratio": float, "first_level": str, "second_level": str, "given": str,
    "supported": bool,
}  # fmt: skip


def weigh_evidence(
    factors: Factors,
    rows: Rows,
    network: Network,
    settings: LogLinearSettings,
    hints: Sequence[Term] = (),
) -> dict[str, pd.DataFrame]:
    """Test the edges that `network` proposes, and then the larger terms that those allow."""
    order = settings._order(factors)
    structural = [tuple(sorted(zero)) for zero in factors.coded(settings.structural_zeros)]
    forced = sorted({pair for term in structural for pair in itertools.combinations(term, 2)})
    tested = weigh_edges(rows, network, forced) if order > 1 else {}
    ranked = sorted(
        tested,
        key=lambda pair: (
            tested[pair].fdr,
            tested[pair].association.p,
            -tested[pair].association.strength,
        ),
    )
    edges = [pair for pair in ranked if tested[pair].fdr <= settings.fdr]
    pairs = [_row(factors, pair, tested[pair]) | {"supported": pair in edges} for pair in ranked]
    pairs += [_ends(factors, pair) | {"relation": STRUCTURAL, "supported": True} for pair in forced]
    blanks = {name: "" for name, kind in _COLUMNS.items() if kind is str}
    larger = weigh_interactions(rows, edges, structural, hints, order, settings.fdr)
    columns = {
        "members": np.array([*map(write_term, larger)], str),
        "fdr": np.array([*larger.values()], float),
    }
    return {
        "pairs": pd.DataFrame([blanks | row for row in pairs], columns=list(_COLUMNS)).astype(
            _COLUMNS
        ),
        "interactions": pd.DataFrame(columns),
    }


def write_term(term: Term) -> str:
    """For storage. Positions are safe where names, which may hold any character, are not."""
    return " ".join(map(str, term))


def read_term(text: str) -> Term:
    return tuple(map(int, text.split()))


def is_presence(levels: Sequence[str]) -> bool:
    """Whether one of two levels plainly means that something is absent."""
    return sum(level.casefold() in _ABSENT for level in levels) == 1


def _present(levels: Sequence[str]) -> int:
    return 0 if is_presence(levels) and levels[1].casefold() in _ABSENT else 1


def _ends(factors: Factors, pair: Pair) -> dict[str, object]:
    return dict(zip(("first", "second"), factors.names(pair), strict=True))


def _row(factors: Factors, pair: Pair, tested: Tested) -> dict[str, object]:
    found, given = tested.association, ", ".join(factors.names(tested.given))
    row = _ends(factors, pair) | {
        "strength": found.strength,
        "p": found.p,
        "fdr": tested.fdr,
        "given": given,
    }
    if np.isnan(found.log_odds_ratio):
        return row
    first, second = (factors.levels[name] for name in factors.names(pair))
    ratio = found.log_odds_ratio * (1 if _present(first) == _present(second) else -1)
    return row | {
        "relation": VARIES if found.varies else CO_OCCUR if ratio > 0 else EXCLUDE,
        "log_odds_ratio": ratio,
        "first_level": first[_present(first)],
        "second_level": second[_present(second)],
    }
