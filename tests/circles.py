"""An import-linter contract: no module imports itself through others, even only for its types.

The linter's own contract compares whole packages, and so misses a circle within one.
"""

import networkx as nx
from importlinter import Contract, ContractCheck, output


class NoCircles(Contract):
    def check(self, graph, verbose):
        imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
        parts = nx.strongly_connected_components(nx.DiGraph(imports))
        circles = [sorted(part) for part in parts if len(part) > 1]
        return ContractCheck(kept=not circles, metadata={"circles": circles})

    def render_broken_contract(self, check):
        for circle in check.metadata["circles"]:
            output.print_error(", ".join(circle))
