"""GAF: the Gene Ontology's annotations."""

from omiczoo.io.checks import notify
from omiczoo.io.formats.base import GENE_SETS, Format, GeneSet, Lines
from omiczoo.validation.errors import InputError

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

    def named(at: int) -> int:
        return len(known & {name.casefold() for row in rows for name in row[at].split("|")})

    at = max((2, 3, 4), key=named)
    members: dict[tuple[str, str], set[str]] = {}
    for row in rows:
        members.setdefault(row[:2], set()).update(filter(None, row[at].split("|")))
    notify(
        f"{source} is a GAF file, so each GO term has just the genes annotated to it directly, "
        "without those of its descendants. For whole terms, and their names, use a GMT file."
    )
    return {
        term: GeneSet(_ASPECTS.get(aspect, ""), frozenset(genes))
        for (term, aspect), genes in members.items()
    }


GAF = Format(
    "GAF",
    GENE_SETS,
    opening=r"! ?gaf-version|(!.*\n)*([^\t\n]*\t){4}GO:\d{7}(\t.*){10}",
    read=_read,
)
