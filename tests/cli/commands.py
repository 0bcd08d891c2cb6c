"""Commands on the files of the `example_files` fixture."""

import pandas as pd

from tests.support import invoke

MIXL = "mixl mixl/expression.tsv --samples mixl/samples.tsv --level strain --time minute"
MBASIC = "mbasic mbasic/counts.tsv --samples mbasic/samples.tsv --family negbin"
CSIMM = "csimm csimm/expression.tsv --samples csimm/samples.tsv --context context"
SSVS = "loglinear loglinear/table.tsv --method ssvs"


def run(command):
    return invoke(*command.split())


def edit(path, row, column, text):
    table = pd.read_csv(path, sep="\t", dtype=str)
    table.iloc[row, column] = text
    table.to_csv(path, sep="\t", index=False)
