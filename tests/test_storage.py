from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesfish as bf
from bayesfish._storage import FORMAT_VERSION, atomic_path, read_groups, write_groups
from bayesfish.project.noise import Noise


@pytest.fixture
def saved(tmp_path):
    return write_groups(tmp_path / "a.nc", "fit", {"g": xr.Dataset({"x": ("i", [1.5])})}, {"n": 2})


def test_what_is_written_is_read(saved):
    groups, meta = read_groups(saved)
    assert (groups["g"]["x"].item(), meta) == (1.5, {"n": 2, "kind": "fit"})


@pytest.mark.parametrize(
    ("fault", "raised"),
    [
        (OSError(28, "No space left on device"), bf.InputError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(saved, fault, raised):
    before = saved.read_bytes()
    with pytest.raises(raised), atomic_path(saved) as scratch:
        scratch.write_bytes(b"half")
        raise fault
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize(
    ("step", "fault", "cure"),
    [
        ("replace", PermissionError(13, "Access is denied"), "Close the file"),
        ("write_bytes", PermissionError(13, "Permission denied"), "folder that you may write"),
        ("write_bytes", OSError(28, "No space left on device"), "Free some space"),
    ],
)
def test_the_cure_fits_the_reason_that_a_write_failed(saved, monkeypatch, step, fault, cure):
    def refuse(*_):
        raise fault

    monkeypatch.setattr(Path, step, refuse)
    with pytest.raises(bf.InputError, match=cure):
        write_groups(saved, "fit", {}, {})


def test_a_later_format_is_refused(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(bf.InputError, match="Upgrade bayesfish"):
        bf.load(saved)


def test_a_file_that_is_cut_incomplete_or_absent_gives_our_error(saved):
    with pytest.raises(bf.InputError, match="is absent"):
        bf.load(saved)
    saved.write_bytes(saved.read_bytes()[:900])
    with pytest.raises(bf.InputError, match="damaged"):
        bf.load(saved)
    with pytest.raises(bf.InputError, match="no such file"):
        bf.load(saved.with_name("b.nc"))


SAVED = Path(__file__).parent / "saved"


def test_a_zeroed_block_anywhere_in_a_saved_fit_is_refused(tmp_path):
    stock = bf.simulate_production(seed=1).stock
    path = bf.model("biodyn").optimize(stock, seed=1, draws=200).save(tmp_path / "fit.nc")
    sound = path.read_bytes()
    for start in range(0, len(sound), 4096):
        block = sound[start : start + 4096]
        if any(block):
            path.write_bytes(sound[:start] + bytes(len(block)) + sound[start + 4096 :])
            with pytest.raises(bf.InputError, match="damaged"):
                bf.load(path)


def test_a_saved_fit_is_refitted_with_the_survival_correlation_that_it_was_made_with():
    fit = bf.load(SAVED / "format-2/fit-state-space.nc")
    assert bf.model("state-space").survival_correlation == "age"
    assert fit.model.resolve(fit.stock).fixed["survival_rho_year"] == 0.85
    assert "survival_rho_year" not in bf.model("state-space").resolve(fit.stock).fixed


def test_there_are_files_of_every_format_version():
    assert {path.name for path in SAVED.glob("*/")} == {
        f"format-{version}" for version in range(1, FORMAT_VERSION + 1)
    }


@pytest.mark.parametrize("path", sorted(SAVED.glob("*/fit-*.nc")), ids=lambda path: path.stem)
def test_a_released_fit_opens_whole_and_can_be_worked_with(path):
    fit = bf.load(path)
    expected = pd.read_csv(path.with_suffix(".csv"))
    np.testing.assert_allclose(fit.estimates().iloc[:, 1:], expected.iloc[:, 1:])
    assert fit.residuals()["residual"].abs().mean() < 0.3
    model = getattr(fit.model, "base", fit.model)  # a user's own code is not saved
    assert model.resolve(fit.stock).family == model.family
    assert (bf.forecast(fit, seed=1).data["catch"] > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("folder", sorted(SAVED.glob("*/")), ids=lambda folder: folder.name)
def test_a_released_mse_and_its_operating_model_open_whole(folder, monkeypatch):
    result, om = bf.load(folder / "mse.nc"), bf.load(folder / "operating-model.nc")
    expected = pd.read_csv(folder / "mse.csv")
    found = result.performance().query("period == 'all'")
    np.testing.assert_allclose(found["value"], expected["value"])
    uniform, indices = Noise.uniform, om._models[0].stock.indices

    def by_name(noise, stream, *rest):
        """These results were made with random numbers that were keyed by names."""
        kind, _, place = stream.partition(" ")
        stream = f"{kind} {indices[int(place)].name}" if place.isdigit() else stream
        return uniform(replace(noise, stock=om.names[noise.stock]), stream, *rest)

    monkeypatch.setattr(Noise, "uniform", by_name)
    again = bf.evaluate(om, result.specification["procedures"], years=3, seed=result.seed)
    np.testing.assert_allclose(again.data["ssb"], result.data["ssb"])
    assert len(result.trajectories(history=True)) > len(result.trajectories())


def test_a_saved_fit_keeps_its_fleets_and_its_later_biology():
    fit = bf.load(SAVED / "format-2/fit-ages.nc")
    stock = fit.stock
    np.testing.assert_allclose(stock.fleets["catch_numbers"].sum("fleet"), stock["catch_numbers"])
    assert stock.extra_biology["year"].values.tolist() == [stock.years[-1] + 1]
    assert "(trawl, line) are added up" in " ".join(fit.notes)


@pytest.mark.slow
def test_a_large_fit_is_saved_small_and_comes_back_whole(plaice_fit, tmp_path):
    path = plaice_fit.save(tmp_path / "fit.nc")
    assert path.stat().st_size < 12e6
    loaded = bf.load(path).posterior
    assert list(loaded) == list(plaice_fit.posterior)
    xr.testing.assert_allclose(loaded, plaice_fit.posterior, rtol=1e-11, atol=0)
    with xr.open_dataset(path, group="posterior") as stored:
        assert set(loaded) - set(stored) == {"numbers", "f", "biomass", "catch"}


def test_a_production_fit_of_format_1_is_refitted_with_a_steady_q():
    fit = bf.load(SAVED / "format-1/fit-production.nc")
    index = fit.stock.indices[0]
    two = fit.stock.replace(indices=[index, index.replace(name="another")])
    assert fit.model.resolve(two).q_drift == 0 < bf.model("production").resolve(two).q_drift


def test_an_older_fit_keeps_its_prior_of_survival_under_any_correlation(tmp_path):
    with xr.open_datatree(SAVED / "format-2" / "fit-state-space.nc", engine="h5netcdf") as tree:
        tree = tree.load()
    tree.attrs["meta"] = tree.attrs["meta"].replace(
        '"survival_correlation": "both"', '"survival_correlation": "age"'
    )
    tree.to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    fit = bf.load(tmp_path / "fit.nc")
    assert fit.model.survival_correlation == "age"
    assert fit.model.resolve(fit.stock).priors["survival_sd_level"].median == 0.06
    assert bf.model("state-space").resolve(fit.stock).priors["survival_sd_level"].median == 0.16
