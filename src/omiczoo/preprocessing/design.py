"""An experiment's design: what is tested, what is adjusted for, and who is measured again."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from omiczoo.io.data import Matrix
from omiczoo.preprocessing.formula import Columns, Term, build_terms, levels_of, parse
from omiczoo.preprocessing.linear import span
from omiczoo.validation.errors import InputError, listing


@dataclass(frozen=True)
class Design:
    """Rows follow the matrix's columns."""

    tested: Sequence[Term]
    adjusted: Sequence[Term]
    subject: np.ndarray | None  # numbered from 0

    @property
    def null(self) -> Columns:
        return self.columns(self.adjusted)

    @property
    def full(self) -> Columns:
        return self.columns([*self.adjusted, *self.tested])

    @property
    def sources(self) -> list[str]:
        """The sheet's columns behind what is tested."""
        return list(dict.fromkeys(name for term in self.tested for name in term.sources))

    @property
    def replicates(self) -> list[str]:
        """The columns in which replicates agree: those tested, and any that interact with them."""
        terms = [
            *self.tested,
            *(term for term in self.adjusted if set(term.sources) & set(self.sources)),
        ]
        return list(dict.fromkeys(name for term in terms for name in term.sources))

    @property
    def smallest(self) -> int:
        """The size of the smallest group, which in general is the inverse of the top leverage."""
        names = set(self.replicates)
        basis = self.columns(
            [term for term in [*self.tested, *self.adjusted] if set(term.sources) <= names]
        )
        return int(1 / np.sum(basis**2, axis=1).max() + 1e-6)

    @property
    def coefficients(self) -> np.ndarray:
        """What estimates each tested coefficient from the samples, but for any that are aliased."""
        columns = null = self.null
        for column in np.hstack([term.columns for term in self.tested]).T:
            wider = np.c_[columns, column / (np.linalg.norm(column) or 1)]
            columns = wider if span(wider).shape[1] > columns.shape[1] else columns
        return np.linalg.pinv(columns)[null.shape[1] :]

    def columns(self, terms: Sequence[Term]) -> Columns:
        return _spanned(terms, len(self.tested[0].columns))

    def remarks(self) -> list[str]:
        """What a reader of the formula might take otherwise."""
        terms, said = [*self.adjusted, *self.tested], []
        factors = {name: each for term in terms for name, each in term.factors.items()}
        if slopes := [
            n for n, each in factors.items() if each.levels is None and (n,) == each.sources
        ]:
            said.append(
                f"The formula takes {listing(slopes)} as numbers; factor({slopes[0]}) gives each "
                "value its own mean."
            )
        for term in self.tested:
            for wider in self.adjusted:
                if others := set(term.factors) < set(wider.factors) and set(wider.factors) - set(
                    term.factors
                ):
                    said.append(
                        f"Since {wider.name} is adjusted for, {term.name} is tested only where "
                        f"{' and '.join(sorted(others))} is 0 or at its first level. To test it "
                        f'anywhere, give the term "{term.name} + {wider.name}".'
                    )
        return said


def make_design(
    matrix: Matrix,
    condition: Sequence[str],
    *,
    block: str | None = None,
    formula: str | None = None,
    term: str | None = None,
    subject: str | None = None,
) -> Design:
    """A `formula` replaces `condition`. Without `term`, its last term is tested."""
    if term is not None and formula is None:
        raise InputError("term names a part of the formula. Give a formula, or leave term out.")
    blocks = [] if block is None else [_plain_term(matrix, [block])]
    if formula is None:
        terms = tested = [_plain_term(matrix, condition)]
    else:
        terms = build_terms(matrix, formula)
        tested = terms[-1:] if term is None else _named(terms, term)
        blocks = [each for each in blocks if each.name not in [other.name for other in terms]]
    names = {each.name for each in tested}
    adjusted = blocks + [each for each in terms if each.name not in names]
    subjects = None
    if subject is not None:
        subjects = pd.factorize(matrix.factor(subject)[matrix.values.columns], sort=True)[0]
        if subjects.max() == 0:
            raise InputError(f"All samples have the same {subject!r}. Leave subject out.")
    design = Design(tested, adjusted, subjects)
    _refuse_confounding(design)
    return design


def as_names(columns: Any) -> list[str]:
    return [columns] if isinstance(columns, str) else list(columns or ())


def _plain_term(matrix: Matrix, names: Sequence[str]) -> Term:
    factor, name = levels_of(matrix, *names), ":".join(names)
    return Term(name, {name: factor}, factor.columns[:, 1:])


def _named(terms: list[Term], text: str) -> list[Term]:
    """A factor may be named by its column: `hour` finds `ns(hour, 3)`."""
    found = []
    for factors in parse(str(text).replace(",", "+") if "(" not in str(text) else text):
        exact = [term for term in terms if set(term.factors) == set(factors)]
        folded = {name.casefold() for name in factors}
        found += exact or [term for term in terms if set(map(str.casefold, term.sources)) == folded]
        if not found or not (exact or set(map(str.casefold, found[-1].sources)) == folded):
            have = listing([term.name for term in terms], 20)
            raise InputError(f"The formula has no term {':'.join(factors)!r}. Choose from {have}.")
    if not found:
        raise InputError(f"term must name a term of the formula, not {text!r}.")
    return found


def _spanned(terms: Sequence[Term], samples: int) -> Columns:
    columns = np.hstack([np.ones((samples, 1)), *(term.columns for term in terms)])
    centred = columns[:, 1:] - columns[:, 1:].mean(axis=0)
    centred[np.abs(centred) < 1e-12 * np.abs(columns[:, 1:])] = 0
    lengths = np.linalg.norm(centred, axis=0)
    return span(np.c_[columns[:, 0], centred / np.where(lengths > 0, lengths, 1)])


def _refuse_confounding(design: Design) -> None:
    """Empty cells among factors that interact, as with a start that all share, are no fault."""
    terms = [*design.tested, *design.adjusted]
    samples = len(terms[0].columns)

    def gain(term: Term, others: Sequence[Term]) -> int:
        return _spanned([*others, term], samples).shape[1] - _spanned(others, samples).shape[1]

    for at, term in enumerate(terms):
        tested = at < len(design.tested)
        crossed = {
            name for each in terms if set(each.factors) & set(term.factors) for name in each.factors
        }
        margins = [
            t
            for t in terms
            if t is not term
            and set(t.factors) <= crossed
            and not set(t.factors) > set(term.factors)
        ]
        others = [t for t in terms if not set(t.factors) <= crossed]
        own = gain(term, margins)
        if not own and tested:
            raise InputError(
                f"All samples are in one condition of {term.name!r}, so none can differ. Check "
                "the sheet."
                if not margins
                else (
                    f"The design is confounded: {term.name!r} follows from "
                    f"{listing(t.name for t in margins)}, so nothing is left to test. Check the "
                    "sheet."
                )
            )
        least = own if tested else min(own, 1)
        if gain(term, margins + others) < least:
            for other in list(others):  # keep only those without which the fault would go
                if gain(term, margins + (rest := [t for t in others if t is not other])) < least:
                    others = rest
            lost = (
                "a part of it is lost"
                if gain(term, margins + others)
                else "nothing is left to test"
            )
            raise InputError(
                f"The design is confounded: {term.name!r} cannot be told from "
                f"{listing(t.name for t in others)}, and once that is allowed for, "
                f"{lost}. "
                "Check the sheet, or leave one of them out. If a column names subjects that each "
                "have one condition, give it with --subject (subject= in Python)."
            )
