"""Give each term of an ontology the genes of its descendants."""

from collections.abc import Iterator, Mapping

import networkx as nx

from omiczoo.io.checks import notify
from omiczoo.io.files import PathLike, read_lines
from omiczoo.io.formats.base import GeneSet
from omiczoo.validation.errors import InputError, listing


def propagate(sets: Mapping[str, GeneSet], obo: PathLike) -> dict[str, GeneSet]:
    """Annotations hold along `is_a` and `part_of`, within one aspect, and along nothing else."""
    terms = {term["id"][0]: term for term in _terms(obo) if "id" in term}
    current = {old: name for name, term in terms.items() for old in term.get("alt_id", ())}
    current |= {
        name: term["replaced_by"][0] for name, term in terms.items() if "replaced_by" in term
    }
    graph = nx.DiGraph()
    graph.add_nodes_from(
        name for name, term in terms.items() if term.get("is_obsolete") != ["true"]
    )
    for name in list(graph):
        relations = (value.split() for value in terms[name].get("relationship", ()))
        parents = [value.split()[0] for value in terms[name].get("is_a", ())]
        parents += [words[1] for words in relations if words[0] == "part_of" and words[1:]]
        aspect = terms[name].get("namespace")
        graph.add_edges_from(
            (name, x) for x in parents if x in graph and terms[x].get("namespace") == aspect
        )
    unknown = [name for name in sets if current.get(name, name) not in graph]
    if len(unknown) == len(sets):
        raise InputError(
            f"{obo} has none of the sets, such as {listing(sets, 2)}. Give an OBO file, such as "
            "go-basic.obo, and sets that are named by its ids."
        )
    if unknown:
        notify(
            f"The terms {listing(unknown, 3)} are absent or obsolete in {obo}, so they keep just "
            "their own genes."
        )
    if not nx.is_directed_acyclic_graph(graph):
        raise InputError(f"The terms of {obo} form a circle. Use go-basic.obo.")
    genes: dict[str, set[str]] = {name: set() for name in graph}
    for name in sets.keys() - unknown:
        genes[current.get(name, name)] |= sets[name].genes
    for name in nx.topological_sort(graph):
        for parent in graph[name]:
            genes[parent] |= genes[name]
    whole = {
        name: GeneSet(terms[name].get("name", [""])[0], frozenset(own))
        for name, own in genes.items()
        if own
    }
    return whole | {name: sets[name] for name in unknown}


def _terms(obo: PathLike) -> Iterator[dict[str, list[str]]]:
    term: dict[str, list[str]] | None = None
    for _, line in read_lines(obo):
        if (line := line.strip()).startswith("["):
            yield from [term] if term else ()
            term = {} if line == "[Term]" else None
        elif term is not None:
            key, _, value = line.partition(":")
            if value := value.partition(" !")[0].strip():
                term.setdefault(key.strip(), []).append(value)
    yield from [term] if term else ()
