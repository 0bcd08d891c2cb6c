from dataclasses import replace

from tests.case import Case, simulated


def by_value(seed):
    data, truth, model = simulated("csimm", seed)
    return data, truth, replace(model, warmup=500, thin=16)  # the defaults are meant for real data


CASES = {"csimm": Case("value", by_value)}
