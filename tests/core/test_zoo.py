"""Models that are defined outside the package."""

import os
from dataclasses import dataclass

import pandas as pd
import pytest
import xarray as xr

import omiczoo as oz
from omiczoo.core import zoo
from tests.support import fifth_model_source, fitted, run_python


class MeansFit(oz.Fit):
    title = "Means"

    def summary(self):
        return pd.DataFrame({"mean": self.groups["posterior"]["mean"].values.ravel()})


@dataclass(frozen=True, kw_only=True)
class Means(oz.Model):
    name = "means"
    fit_class = MeansFit

    settled: bool = True

    def estimate(self, prepared, run):
        posterior = xr.Dataset({"mean": ("column", prepared.values.mean().to_numpy())})
        return MeansFit.from_run(self, run, {"posterior": posterior}, converged=self.settled)


DATA = pd.DataFrame({"a": [1.0, 3.0], "b": [2.0, 6.0]}, ["g1", "g2"])


def test_the_least_model_saves_its_one_column_and_loads(tmp_path):
    Means().fit(DATA).save(tmp_path)
    assert oz.load(tmp_path).summary()["mean"].tolist() == [2, 4]
    assert (tmp_path / "summary.tsv").read_text().split() == ["mean", "2.0", "4.0"]
    assert "Means().fit(data" in (tmp_path / "report.html").read_text()
    with pytest.raises(oz.InputError, match="no plots"):
        oz.load(tmp_path).plot()


def test_it_cannot_keep_quiet_about_not_converging():
    with pytest.warns(oz.FitWarning, match="did not converge"):
        Means(settled=False).fit(DATA)


def test_it_cannot_take_the_name_of_a_built_in_model():
    with pytest.raises(TypeError, match="built-in"):
        type("Impostor", (oz.Model,), {"name": "mixl"})


def test_a_file_cannot_name_a_module_to_import(tmp_path, monkeypatch):
    (tmp_path / "means.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    Means().fit(DATA).save(tmp_path / "out")
    monkeypatch.delitem(zoo._defined, "means")
    with pytest.raises(oz.InputError, match="unknown model 'means'"):
        oz.load(tmp_path / "out")


@pytest.mark.slow
def test_an_installed_model_is_found_by_its_entry_point(tmp_path):
    fitted("poisson").save(tmp_path / "out")
    (tmp_path / "plugin.py").write_text(fifth_model_source())
    record = tmp_path / "plugin-1.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Name: plugin\nVersion: 1\n")
    (record / "entry_points.txt").write_text("[omiczoo.models]\npoisson = plugin:PoissonMixture\n")
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    script = f"import omiczoo as oz; print(oz.load({str(tmp_path / 'out')!r}))"
    assert "300 rows fall into 3 clusters" in run_python(script, PYTHONPATH=path).stdout
