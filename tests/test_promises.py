"""What a release promises: its public names, and that its files keep opening.

surface.json may only grow. The files in fixtures/ were written by the release that began each format, and never change.
"""

import inspect
import json
import lzma
import shutil

import numpy as np
import pytest
import xarray
from pytest import approx

import jaxepi as je
from jaxepi import catalog
from jaxepi.cli.main import parsers
from jaxepi.exponents.exponent import Exponent
from jaxepi.files.stored import Checkpoint, read_netcdf
from jaxepi.results import analysis, fit, forecast, outcome_map, report, sensitivity, simulation, stability, sweep
from jaxepi.results.description import Description
from tests.support import ROOT, planted

FORMAT_1 = ROOT / "tests/fixtures/format1"
RESULTS = simulation.Simulation, stability.Stability, analysis.Analysis, sweep.Sweep, report.Report, fit.Fit, Exponent
RESULTS += outcome_map.OutcomeMap, sensitivity.Sensitivity, forecast.Forecast, Description
INTERNAL = {"pure.Field": ("between", "may_branch")}
"""Optional arguments that only the engine gives and reads. They are not promised."""


def surface():
    def arguments(function):
        parameters = inspect.signature(function).parameters.values()
        return [p.name + "=" * (p.kind is p.KEYWORD_ONLY) for p in parameters if p.name != "self"]

    def members(kind):
        return sorted(
            {name for name in (*dir(kind), *getattr(kind, "__dataclass_fields__", ())) if not name.startswith("_")}
        )

    public = {name: getattr(je, name) for name in je.__all__} | {
        f"pure.{name}": getattr(je.pure, name) for name in je.pure.__all__
    }
    calls = {name: own for name, own in public.items() if callable(own) and not name.endswith(("Error", "Warning"))}
    return {
        "names": sorted(public),
        "arguments": {
            name: [argument for argument in arguments(own) if argument not in INTERNAL.get(name, ())]
            for name, own in calls.items()
        },
        "members": {kind.__name__: members(kind) for kind in (je.Model, je.Table, *RESULTS)},
        "flags": {
            name: sorted(flag for action in parser._actions for flag in action.option_strings)
            for name, parser in parsers()[1].items()
        },
        "catalog": {name: [*je.load(name).compartments, *sorted(je.load(name).parameters)] for name in catalog.MODELS},
    }


def test_the_public_surface_is_the_pinned_one():
    pinned = json.loads((ROOT / "tests/surface.json").read_text())
    assert surface() == {key: part for key, part in pinned.items() if key != "json"}


@pytest.mark.parametrize("kind", ["simulate", "stability", "analyze", "sweep", "check", "fit", "checkpoint"])
def test_files_of_format_1_open_whole_in_jaxepi_and_in_plain_xarray(kind):
    dataset = read_netcdf(FORMAT_1 / f"{kind}.nc", kind)
    xarray.testing.assert_identical(dataset, xarray.load_dataset(FORMAT_1 / f"{kind}.nc"))
    assert len(dataset) > 0 < len(json.loads(dataset.attrs["run"]))


@pytest.mark.parametrize(
    ("kind", "model", "settings"),
    [
        ("analyze", "sir", "threshold rtol until"),
        ("stability", "sir", "at of moments noise paths until dt seed"),
        ("simulate", FORMAT_1 / "model.toml", "times paths dt noise scheme totals keep seed passage float32"),
    ],
)
def test_the_run_that_a_file_of_format_1_records_still_saves_all_that_the_file_holds(tmp_path, kind, model, settings):
    old = read_netcdf(FORMAT_1 / f"{kind}.nc", kind)
    run = json.loads(old.attrs["run"])
    result = getattr(je, kind)(je.load(model).set(**run["values"]), **{name: run[name] for name in settings.split()})
    result.save(tmp_path / "new.nc")
    new = read_netcdf(tmp_path / "new.nc", kind)
    xarray.testing.assert_allclose(new[list(old)], old, rtol=1e-4)
    for attribute in ("run", "result"):
        assert set(json.loads(old.attrs[attribute])) <= set(json.loads(new.attrs[attribute]))


def test_a_model_a_claim_a_fit_and_a_checkpoint_of_format_1_still_work(tmp_path):
    model = FORMAT_1 / "model.toml"
    assert je.check(FORMAT_1 / "claims.toml").claims[0]["verdict"] == "supported"
    assert je.load("sir", fitted=FORMAT_1 / "fit.nc").parameters["beta"] == approx(1.669226, abs=1e-3)
    path = planted(shutil.copy(FORMAT_1 / "checkpoint.nc", tmp_path), 77)
    assert je.sweep(model, {"beta": [0.1, 0.4]}, checkpoint=path, resume=True).r0 == approx([77, 2])


def test_a_fit_that_was_saved_for_a_forecast_still_gives_one():
    # Poisson counts of 56 in four weeks, so a week's count is negative binomial, with mean 14.
    found = je.forecast(FORMAT_1 / "steady.toml", fitted=FORMAT_1 / "steady_fit.nc", ahead=7)
    assert found.dates == ["2024-03-02"]
    assert found.scenarios["baseline"]["cases"]["mean"] == approx([14], rel=0.03)


def test_an_ensemble_goes_on_from_a_checkpoint_of_format_1(tmp_path, monkeypatch):
    saved = []
    monkeypatch.setattr(Checkpoint, "save", lambda store, done, arrays: saved.append(done))
    (path := tmp_path / "c.nc").write_bytes(lzma.decompress((FORMAT_1 / "ensemble_checkpoint.nc.xz").read_bytes()))
    resumed = je.simulate(FORMAT_1 / "model.toml", times=[2], paths=300_000, checkpoint=path, resume=True)
    # What the release gave without a break.
    assert (resumed.run["dt"], resumed.mean["I"][0]) == approx((0.02, 12.11790611), rel=1e-8)
    assert saved == [2]


@pytest.mark.parametrize("case", json.loads((FORMAT_1 / "paths.json").read_text()), ids=lambda case: case["model"])
@pytest.mark.both
def test_with_a_step_and_a_scheme_a_seeded_path_is_the_releases(case):
    kept = je.simulate(case["model"], paths=3, keep=3, seed=7, **case["options"]).kept
    for name, path in case["paths"].items():
        # The normals are in single precision, and their last bit depends on the processor.
        assert kept[name] == approx(np.array(path), rel=1e-5)


def test_a_file_from_a_later_release_is_refused_clearly(tmp_path):
    xarray.load_dataset(FORMAT_1 / "fit.nc").assign_attrs(jaxepi_format=99).to_netcdf(tmp_path / "f.nc")
    with pytest.raises(je.InputError, match="needs a newer jaxepi"):
        je.load("sir", fitted=tmp_path / "f.nc")
