from functools import partial

from tests.case import Case, simulated

CASES = {"mbasic": Case("value", partial(simulated, "mbasic"))}
