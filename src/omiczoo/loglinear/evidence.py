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
    "supported": bool, "lower": float, "upper": float,
}  # fmt: skip


def weigh_evidence(
    factors: Factors,
    rows: Rows,
    network: Network,
    settings: LogLinearSettings,
    hints: Sequence[Term] = (),
) -> dict[str, pd.DataFrame]:
    """Test the edges that `network` proposes, and then the larger terms that those allow."""
    order, structural = settings._order(factors), _structural(factors, settings)
    tested = weigh_edges(rows, network, forced_edges(factors, settings)) if order > 1 else {}
    edges = [pair for pair in _ranked(tested) if tested[pair].fdr <= settings.fdr]
    larger = weigh_interactions(rows, edges, structural, hints, order, settings.fdr)
    return tabulate_evidence(factors, settings, tested, larger)


def _structural(factors: Factors, settings: LogLinearSettings) -> list[Term]:
    return [tuple(sorted(zero)) for zero in factors.coded(settings.structural_zeros)]


def forced_edges(factors: Factors, settings: LogLinearSettings) -> list[Pair]:
    terms = _structural(factors, settings)
    return sorted({pair for term in terms for pair in itertools.combinations(term, 2)})


def _ranked(tested: dict[Pair, Tested]) -> list[Pair]:
    def key(pair: Pair) -> tuple[float, ...]:
        return tested[pair].fdr, tested[pair].association.p, -tested[pair].association.strength

    return sorted(tested, key=key)


def tabulate_evidence(
    factors: Factors,
    settings: LogLinearSettings,
    tested: dict[Pair, Tested],
    larger: dict[Term, float],
) -> dict[str, pd.DataFrame]:
    pairs = [
        _row(factors, pair, tested[pair]) | {"supported": tested[pair].fdr <= settings.fdr}
        for pair in _ranked(tested)
    ]
    for pair in forced_edges(factors, settings):
        pairs.append(_ends(factors, pair) | {"relation": STRUCTURAL, "supported": True})
    blanks = {name: "" for name, kind in _COLUMNS.items() if kind is str}
    columns = {
        "members": np.array([*map(write_term, larger)], str),
        "fdr": np.array([*larger.values()], float),
    }
    table = pd.DataFrame([blanks | row for row in pairs], columns=list(_COLUMNS)).astype(_COLUMNS)
    return {"pairs": table, "interactions": pd.DataFrame(columns)}


def write_term(term: Term) -> str:
    """For storage. Positions are safe where names, which may hold any character, are not."""
    return " ".join(map(str, term))


def read_term(text: str) -> Term:
    return tuple(map(int, text.split()))


def is_presence(levels: Sequence[str]) -> bool:
    """Whether one of two levels plainly means that something is absent."""
    return sum(level.casefold() in _ABSENT for level in levels) == 1


def present_level(levels: Sequence[str]) -> int:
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
    sign = 1 if present_level(first) == present_level(second) else -1
    ratio, (lower, upper) = sign * found.log_odds_ratio, sorted(sign * x for x in found.interval)
    return row | {
        "relation": VARIES if found.varies else CO_OCCUR if ratio > 0 else EXCLUDE,
        "log_odds_ratio": ratio,
        "lower": lower,
        "upper": upper,
        "first_level": first[present_level(first)],
        "second_level": second[present_level(second)],
    }
