"""The data sets built from their authors' files, against copies that were converted separately."""

import shlex

import numpy as np
import pandas as pd
import pytest

import omiczoo as oz
from tests.support import invoke


def converted(shared, name):
    return pd.read_csv(shared / "data" / name, sep="\t", index_col=0)


@pytest.mark.slow
def test_tcell_has_the_published_counts_and_design(shared):
    tcell, counts = oz.dataset("tcell"), converted(shared, "tcell/expression.tsv.gz")
    np.testing.assert_array_equal(tcell.unscreened.values.loc[counts.index, counts.columns], counts)
    sheet = converted(shared, "tcell/samples.tsv").astype(str)
    assert (tcell.data.samples.loc[sheet.index, sheet.columns] == sheet).all(axis=None)
    assert len(tcell.data.values) == 1000


def test_tcseq_atac_has_the_published_counts_at_their_loci(shared):
    ours, counts = (
        oz.dataset("tcseq_atac").data.values,
        converted(shared, "tcseq_atac/counts.tsv.gz"),
    )
    np.testing.assert_array_equal(ours.add_prefix("t").loc[counts.index, counts.columns], counts)


def test_staph_has_the_most_variable_genes_and_their_regulons(shared):
    staph, values = oz.dataset("staph"), converted(shared, "staph/prepared.tsv.gz")
    ours = staph.data.values.loc[values.index, values.columns]
    np.testing.assert_allclose(ours, values, atol=2e-3)
    assert "USA300HOU_RS10955" in staph.gene_sets["AgrA"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tcell", "tcseq_atac", "staph", "laml"])
def test_the_printed_command_fits_the_same_model_to_the_same_data(
    name, shared, tmp_path, monkeypatch
):
    printed = invoke("dataset", name, "--out", tmp_path / "my data").stdout
    dataset, seen = oz.dataset(name), []
    assert dataset.credit in printed
    assert dataset.licence in (tmp_path / "my data" / "README.txt").read_text()

    monkeypatch.setattr(
        "omiczoo.cli.fitting._fit", lambda model, read, *_: seen.extend([model, read()])
    )
    assert invoke(*shlex.split(printed.splitlines()[-1])[1:]).exit_code == 0
    model, data = seen
    assert model == dataset.model
    if name == "laml":
        assert data.total == dataset.data.total
    else:
        np.testing.assert_allclose(data.values, dataset.data.values)
        assert (data._screened is not None) == (name == "tcell")


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(oz.InputError, match="'tcell'"):
        oz.dataset("iris")
