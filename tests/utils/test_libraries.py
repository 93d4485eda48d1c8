"""What the package assumes of file formats, temporary files and LAPACK."""

import ctypes
import os
import shutil

import dask
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray

from sklearn_frk import CokrigingRegressor, FRKRegressor, GeneralizedFRKRegressor
from sklearn_frk._input.dask import tiles
from sklearn_frk._linalg.lapack import require_32_bit_integers

X = np.random.default_rng(0).uniform(0, 10, (100, 2))
Y = np.sin(X / 2) + np.random.default_rng(1).normal(2, 0.1, X.shape)


def test_the_axes_of_quantiles_and_fields_follow_cf(tmp_path):
    model = FRKRegressor(n_knots=40)
    model.fit(X, Y[:, 0]).predict_grid(shape=(3, 3), quantiles=[0.1]).to_netcdf(tmp_path / "a.nc")
    both = CokrigingRegressor(model).fit(X, pd.DataFrame(Y, columns=["zinc", "gold"]))
    both.predict_grid(shape=(3, 3)).to_netcdf(tmp_path / "b.nc")
    with netCDF4.Dataset(tmp_path / "a.nc") as first, netCDF4.Dataset(tmp_path / "b.nc") as second:
        assert "_FillValue" not in first["quantile"].ncattrs()
        assert second["field"].dtype == "S1"
    assert xarray.load_dataset(tmp_path / "b.nc")["field"].values.tolist() == ["zinc", "gold"]


def test_only_their_owner_removes_tiles_and_lost_ones_are_noticed(tmp_path):
    with dask.config.set(temporary_directory=str(tmp_path)):
        kept = tiles.DaskTiles(None, [1])
    (folder,) = tmp_path.iterdir()
    tiles._remove(str(folder), os.getpid() + 1)
    assert kept.is_available
    shutil.rmtree(folder)
    assert not kept.is_available


def test_a_lapack_with_64_bit_integers_is_refused():
    def ilaver(*addresses):
        for address in addresses:
            ctypes.c_int64.from_address(address).value = 3

    with pytest.raises(ImportError, match="64-bit integers"):
        require_32_bit_integers(ilaver)


@pytest.mark.parametrize("kind", [FRKRegressor, GeneralizedFRKRegressor])
def test_oversized_requests_are_refused_before_any_row_is_read(kind, monkeypatch):
    model = kind(n_knots=40).fit(X, Y[:, 0])
    levels = np.linspace(0.01, 0.99, 3000)
    monkeypatch.setattr(model, "_rows", None)
    for request in (
        lambda: model.predict(np.broadcast_to(1.0, (6 * 10**8, 2))),
        lambda: model.predict_quantiles(np.broadcast_to(1.0, (10**6, 2)), levels),
        lambda: model.predict_exceedance(np.broadcast_to(1.0, (10**6, 2)), levels),
        lambda: model.predict_grid(shape=(1000, 1000), quantiles=levels),
    ):
        with pytest.raises(MemoryError, match="GiB"):
            request()
