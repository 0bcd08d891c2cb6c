"""Read gene sets: GMT, or another format that holds them."""

from collections.abc import Collection, Mapping
from typing import Any

from omiczoo.io.cells import clean, label
from omiczoo.io.checks import doubt_dates, notify
from omiczoo.io.files import locate
from omiczoo.io.formats import require_kind
from omiczoo.io.formats.base import GENE_SETS, GeneSet, Lines
from omiczoo.io.formats.gaf import GAF
from omiczoo.io.text.records import open_text
from omiczoo.validation.errors import InputError


def as_gene_sets(
    sets: Any, genes: Collection[str] = (), ontology: Any = None
) -> dict[str, GeneSet]:
    """Accept a GMT or GAF file, or a mapping from each set's name to its genes.

    Where a file could be read in two ways, the way that names more of `genes` is taken.
    """
    if isinstance(sets, Mapping):
        found = {label(k): GeneSet("", frozenset(map(label, ids))) for k, ids in sets.items()}
    else:
        source, known = locate(sets)[0], {gene.casefold() for gene in genes}
        form, lines = open_text(source)
        require_kind(form, source, GENE_SETS)
        found = (form.read if form and form.read else _gmt_sets)(lines, source, known)
        doubt_dates(sorted({gene for each in found.values() for gene in each.genes}), source)
        if form is GAF and ontology is None:
            notify(
                f"{source} is a GAF file, so each GO term has just the genes annotated to it "
                "directly, without those of its descendants. For whole terms, and their names, "
                "give go-basic.obo with --ontology (ontology= in Python)."
            )
    if ontology is None:
        return found
    from omiczoo.io.genes.ontology import propagate

    return propagate(found, ontology)


def _gmt_sets(lines: Lines, source: str, known: set[str]) -> dict[str, GeneSet]:
    found = {}
    for number, line in lines:
        name, *rest = (clean(cell.strip().strip('"')) for cell in line.split("\t"))
        if name.startswith("#"):
            continue
        if not name or not rest:
            raise InputError(
                f"{source}, line {number} is not GMT. Give each set a line with its name, a "
                "description and its genes, separated by tabs."
            )
        if name in found:
            raise InputError(f"{source}, line {number}: the set {name!r} is repeated. Rename it.")
        found[name] = GeneSet(rest[0], frozenset(filter(None, rest[1:])))
    misplaced = [text != name and text.casefold() in known for name, (text, _) in found.items()]
    if 2 * sum(misplaced) > len(found):
        # The descriptions were left out, so what stands in their place is a gene.
        found = {name: GeneSet("", genes | {text}) for name, (text, genes) in found.items()}
    if not any(genes for _, genes in found.values()):
        raise InputError(f"{source} has no gene sets. Check that it is a GMT file.")
    return found
