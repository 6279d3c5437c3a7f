import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from primer_ray.config import Source
from primer_ray.data.domain import Domain
from primer_ray.errors import InputError
from primer_ray.prepare.forecasts import forecast_on_domain
from primer_ray.readers import open_source
from primer_ray.readers.inspection import inspect
from tests.files import HOUR, cf_forecast, cf_grid, gfs, grib, hours, member, save, showers, write

RAIN = showers(2 * 4 * 3).reshape(2, 4, 3, 3, 4)  # run, lead, member, lat, lon
TOTALS = RAIN.cumsum(axis=1)
INITS = hours(2, step=24)


def members(path, **keys):
    """As (run, lead, member, lat, lon), in days."""
    record = open_source(Source(path=str(path), **keys))
    return forecast_on_domain(record, Domain(9.875, 19.875, 0.25, 3, 4), 24 * HOUR).to_numpy()


def messages(numbers, run=0):
    return [member(TOTALS[run, at, n], (0, 24 * at + 24), n, INITS[run]) for at in range(4) for n in numbers]


def derived(values, lead, code):
    return gfs(values, (0, lead), centre="ecmf", productDefinitionTemplateNumber=12, derivedForecast=code)


def test_a_control_and_perturbed_members_in_separate_files_are_each_differenced(tmp_path):
    for run in range(2):
        write(tmp_path / f"a_pf{run}.grib2", *messages([2, 1], run))
        write(tmp_path / f"b_cf{run}.grib2", member(0 * RAIN[0, 0, 0], (0, 0), 0, INITS[run]), *messages([0], run))
    assert_allclose(members(tmp_path / "*.grib2"), RAIN, atol=1e-3)
    summary = inspect(Source(path=str(tmp_path / "*.grib2")))
    assert (summary["n_runs"], summary["n_members"]) == (2, 3)
    assert summary["mean_mm"] == pytest.approx(RAIN.mean(), rel=1e-4)


def test_runs_may_have_different_numbers_of_members(tmp_path):
    write(tmp_path / "a.grib2", *messages([0, 2], 0), *messages([0, 1, 2], 1))
    padded = RAIN.copy()
    padded[0, :, 1] = np.nan
    for path in (tmp_path / "a.grib2", save(cf_forecast(padded), tmp_path / "b.nc")):
        values = members(path)
        assert_allclose(values[0, :, :2], RAIN[0][:, [0, 2]], atol=1e-3)
        assert np.isnan(values[0, :, 2]).all()
        assert_allclose(values[1], RAIN[1], atol=1e-3)
        assert inspect(Source(path=str(path)))["n_missing"] == 0


def test_an_ensembles_mean_and_spread_are_not_members(tmp_path):
    means = [derived(TOTALS[0, at].mean(axis=0), 24 * at + 24, 0) for at in range(4)]
    spread = derived(TOTALS[0, 0].std(axis=0), 24, 4)
    assert_allclose(members(write(tmp_path / "a", *means, spread, *messages([1, 2]))), RAIN[:1, :, 1:], atol=1e-3)
    assert_allclose(members(write(tmp_path / "b", spread, *means)), RAIN[:1].mean(axis=2), atol=1e-3)


def test_grib_1_tells_members_from_their_statistics_by_ecmwfs_type(tmp_path):
    kinds = [("em", 0, 9), ("es", 0, 7), ("cf", 0, 1), ("pf", 1, 2)]
    parts = [grib(k * RAIN[0, 0, 0] / 1000, (0, 24), marsType=kind, number=n) for kind, n, k in kinds]
    assert_allclose(members(write(tmp_path / "a", *parts))[0, 0], [RAIN[0, 0, 0], 2 * RAIN[0, 0, 0]], atol=1e-3)


def test_a_member_may_come_twice_only_with_the_same_values(tmp_path):
    write(tmp_path / "a", *messages([0, 1, 2]), *messages([1]))
    assert_allclose(members(tmp_path / "a"), RAIN[:1], atol=1e-3)
    deterministic = gfs(TOTALS[1, 0, 0], (0, 24), centre="ecmf")
    with pytest.raises(InputError, match="member 0 comes twice"):
        members(write(tmp_path / "b", *messages([0, 1, 2]), *messages([1, 2]), deterministic))


def test_a_member_that_lacks_a_step_is_named(tmp_path):
    parts = messages([0, 1, 2])
    with pytest.raises(InputError, match="member 1 lacks 2d"):
        members(write(tmp_path / "a", *parts[:4], *parts[5:]))


@pytest.mark.parametrize(
    ("dim", "labels"),
    [
        ("number", [0, 1, 2]),
        ("realization", [0.0, 2.0, 10.0]),
        ("ensemble", ["control", "p2", "p10"]),
        ("M", xr.Variable("M", [1, 2, 3], {"standard_name": "realization"})),
    ],
)
def test_members_are_a_dimension_or_a_scalar_in_a_file_each_and_the_control_comes_first(tmp_path, dim, labels):
    ensemble = cf_forecast(RAIN, dim=dim, labels=labels)
    ensemble.isel({dim: [2, 0, 1]}).transpose(dim, ...).to_zarr(tmp_path / "all.zarr", zarr_format=2)
    for at, name in enumerate("cba"):
        save(ensemble.isel({dim: at}), tmp_path / f"{name}.nc")
    assert_allclose(members(tmp_path / "all.zarr"), RAIN)
    assert_allclose(members(tmp_path / "*.nc"), RAIN)


def test_running_totals_without_bounds_are_told_from_the_members_values(tmp_path):
    totals = cf_forecast(TOTALS).drop_vars(["lead_time_bnds", "member"])
    assert_allclose(members(save(totals, tmp_path / "a.nc")), RAIN, atol=1e-4)


def test_members_may_each_be_a_variable(tmp_path):
    ensemble = cf_forecast(RAIN)
    names = ("precipitation", "precipitation_member01", "precipitation_member02")
    apart = {name: ensemble["precipitation"].isel(member=at, drop=True) for at, name in enumerate(names)}
    assert_allclose(members(save(ensemble.drop_dims("member").assign(apart), tmp_path / "a.nc")), RAIN)


def test_a_file_for_each_step_may_begin_with_step_0(tmp_path):
    totals = cf_forecast(np.concatenate([0 * TOTALS[:, :1], TOTALS], axis=1)).drop_vars("lead_time_bnds")
    totals["lead_time"] = "lead_time", 24 * np.arange(5), {"units": "hours"}
    for step in range(5):
        save(totals.isel(lead_time=step), tmp_path / f"{step}.nc")
    assert_allclose(members(tmp_path / "*.nc"), RAIN, atol=1e-4)


def test_statistics_in_netcdf_are_passed_over_or_refused(tmp_path):
    labelled = cf_forecast(RAIN, labels=["mean", "1", "2"])
    assert_allclose(members(save(labelled, tmp_path / "a.nc")), RAIN[:, :, 1:])
    beside = cf_forecast(RAIN).rename(precipitation="rain")
    beside["precipitation"] = beside["rain"].mean("member", keep_attrs=True)
    assert_allclose(members(save(beside, tmp_path / "b.nc")), RAIN)
    spread = beside.drop_dims("member")
    spread["precipitation"].attrs["cell_methods"] = "lead_time: sum realization: standard_deviation"
    with pytest.raises(InputError, match="standard deviation of an ensemble"):
        members(save(spread, tmp_path / "c.nc"))


def test_files_of_members_that_nothing_numbers_are_refused(tmp_path):
    for at in range(2):
        save(cf_forecast(RAIN).isel(member=at, drop=True), tmp_path / f"{at}.nc")
    with pytest.raises(InputError, match="a coordinate that numbers them"):
        members(tmp_path / "*.nc")


def test_only_a_forecast_takes_train(tmp_path):
    with pytest.raises(InputError, match="`train` is for forecasts"):
        inspect(Source(path=str(save(cf_grid(showers(4)), tmp_path / "a.nc")), train=True))


def test_one_lead_time_without_bounds_is_read_only_where_it_can_mean_one_thing(tmp_path):
    def window(lead, **keys):
        path = save(cf_forecast(RAIN[:, :1], step=lead).drop_vars("lead_time_bnds"), tmp_path / f"{lead}.nc")
        record = open_source(Source(path=str(path), **keys))
        return (record.starts[0] - INITS[0]) // HOUR, (record.ends[0] - INITS[0]) // HOUR

    assert window(24) == (0, 24)
    assert (window(48, interval="1d"), window(48, accumulation="start")) == ((24, 48), (0, 48))
    for keys in ({}, {"accumulation": "none"}):
        with pytest.raises(InputError, match="one lead time, 2d, and no bounds"):
            window(48, **keys)
