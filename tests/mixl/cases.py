from functools import partial

from tests.case import Case, simulated

CASES = {"mixl": Case("value", partial(simulated, "mixl"))}
