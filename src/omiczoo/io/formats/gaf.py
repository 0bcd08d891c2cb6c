"""GAF: the Gene Ontology's annotations."""

from omiczoo.io.checks import notify
from omiczoo.io.formats.base import GENE_SETS, Format, GeneSet, Lines
from omiczoo.validation.errors import InputError, listing

_ASPECTS = {"P": "biological process", "F": "molecular function", "C": "cellular component"}


def _read(lines: Lines, source: str, known: set[str]) -> dict[str, GeneSet]:
    """A gene goes by its symbol, its database's id or a synonym, whichever the data use."""
    rows = []
    for number, line in lines:
        if line.startswith("!"):
            continue
        if len(cells := [cell.strip() for cell in line.split("\t")]) < 11:
            raise InputError(f"{source}, line {number} is not GAF. Download or export it again.")
        # NOT denies an annotation, and the evidence ND says that nothing is known.
        if "NOT" not in cells[3].split("|") and cells[6] != "ND":
            rows.append((cells[4], cells[8], cells[2], cells[1], cells[10]))
    if not rows:
        raise InputError(f"{source} has no annotations. Check that it is complete.")

    names = _names({row[2:] for row in rows}, known, source)
    members: dict[tuple[str, str], set[str]] = {}
    for row in rows:
        members.setdefault(row[:2], set()).add(names[row[2:]])
    return {
        term: GeneSet(_ASPECTS.get(aspect, ""), frozenset(genes))
        for (term, aspect), genes in members.items()
    }


def _names(genes: set[tuple[str, ...]], known: set[str], source: str) -> dict[tuple[str, ...], str]:
    """A synonym serves only a gene that the data lack otherwise, and only if it is no other's."""
    owners: dict[str, set[str]] = {}
    for symbol, _, synonyms in genes:
        for name in synonyms.casefold().split("|"):
            owners.setdefault(name, set()).add(symbol)
    taken = {name.casefold() for gene in genes for name in gene[:2]}
    names, by_synonym = {}, set()
    for gene in genes:
        own = [name for name in gene[:2] if name.casefold() in known]
        free = [name for name in gene[2].split("|") if name.casefold() not in taken]
        free = [
            name for name in free if name.casefold() in known and len(owners[name.casefold()]) == 1
        ]
        names[gene] = [*own, *free, gene[0]][0]
        by_synonym |= set(free[:1] if not own else ())
    if 0 < len(by_synonym) < len(known & taken):  # if most are, the data just use those names
        notify(
            f"The ids {listing(sorted(by_synonym), 3)} are in {source} only as synonyms, and were "
            "given the terms of the genes that they are synonyms of."
        )
    return names


GAF = Format(
    "GAF",
    GENE_SETS,
    opening=r"! ?gaf-version|(!.*\n)*([^\t\n]*\t){4}GO:\d{7}(\t.*){10}",
    read=_read,
)
