"""Real data to try the package on, downloaded once and then read from a cache."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from http.client import HTTPException
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Literal, TypeVar, overload

import numpy as np
from numpy.typing import NDArray
from sklearn.datasets import fetch_file, get_data_home
from sklearn.utils import Bunch, check_scalar

__all__ = ["fetch_us_temperature"]

_Parsed = TypeVar("_Parsed")

_NCAR_URL = (
    "https://raw.githubusercontent.com/dnychka/NCARData/"
    "c1a3f2d2fbe631e7e762015c73a505d8cc17fac3/NCAR_tinfill"
)
_NCAR_SHA256 = {
    "METAinfo": "c6a76ca1d834a65806648875a1d274824e4a6f1f19087678f724963cbbf6be3d",
    "tmax.complete.Y096": "82c3d4742cba87bc0decbc369357228ab03b8c38e8ce26e9001f12f5271b7db0",
    "tmin.complete.Y096": "396885f483950abef9e502257fa90e06cb0eed28922d9312e50c0257e0903d28",
}
_FIRST_YEAR = 1895
_LAST_YEAR = 1997

# A line of a year's file has an identifier, twelve values, two blanks and twelve flags.
_IDENTIFIER_WIDTH = 8
_VALUE_WIDTH = 5
_FIRST_FLAG = _IDENTIFIER_WIDTH + 12 * _VALUE_WIDTH + 2
_LINE_WIDTH = _FIRST_FLAG + 12

_DESCRIPTION = """\
Mean temperature over the contiguous United States, {year}-{month:02d}

{n_stations} weather stations of the Cooperative Observer Program. The target, in degrees
Celsius, is midway between the month's mean daily maximum and mean daily minimum. A station
is left out where either was infilled instead of observed.

    lon     longitude, degrees east
    lat     latitude, degrees north
    elev    elevation, metres

April 1990 is the example in Pazdernik and Maitra, "Estimating Basis Functions in Massive
Fields under the Spatial Mixed Effects Model".

The data are in the public domain. Please cite their source, the National Center for
Atmospheric Research (NCAR): https://github.com/dnychka/NCARData
"""


@overload
def fetch_us_temperature(
    year: int = ...,
    month: int = ...,
    *,
    data_home: str | PathLike[str] | None = ...,
    download_if_missing: bool = ...,
    return_X_y: Literal[False] = ...,
    n_retries: int = ...,
    delay: float = ...,
) -> Bunch: ...


@overload
def fetch_us_temperature(
    year: int = ...,
    month: int = ...,
    *,
    data_home: str | PathLike[str] | None = ...,
    download_if_missing: bool = ...,
    return_X_y: Literal[True],
    n_retries: int = ...,
    delay: float = ...,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...


def fetch_us_temperature(
    year: int = 1990,
    month: int = 4,
    *,
    data_home: str | PathLike[str] | None = None,
    download_if_missing: bool = True,
    return_X_y: bool = False,
    n_retries: int = 3,
    delay: float = 1.0,
) -> Bunch | tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Load one month's mean temperatures at weather stations in the contiguous US.

    The defaults give the 5,030 stations of Pazdernik and Maitra. A year is a download
    of about 1.5 MB, which serves all of its months.

    Parameters
    ----------
    year : int, default=1990
        From 1895 to 1997.
    month : int, default=4
        From 1 to 12.
    data_home : str or path-like, optional
        The cache. By default scikit-learn's: the folder that ``SCIKIT_LEARN_DATA``
        names, or ``~/scikit_learn_data``.
    download_if_missing : bool, default=True
        If False, a file that is not in the cache is an error.
    return_X_y : bool, default=False
        If True, return ``(data, target)`` instead of a Bunch.
    n_retries : int, default=3
        How many more times to try a download that fails.
    delay : float, default=1.0
        Seconds between tries.

    Returns
    -------
    dataset : sklearn.utils.Bunch
        data : ndarray of shape (n_stations, 3)
            Longitude and latitude in degrees, and elevation in metres.
        target : ndarray of shape (n_stations,)
            Mean temperature in degrees Celsius.
        station : ndarray of str, of shape (n_stations,)
            Station identifiers, the same in every month and year.
        feature_names, target_names : list of str
            Names of the columns.
        DESCR : str
            A description, with the source to cite.
    (data, target) : tuple
        If ``return_X_y`` is True.

    Raises
    ------
    OSError
        If a file cannot be had, or is corrupt.
    """
    check_scalar(year, "year", Integral, min_val=_FIRST_YEAR, max_val=_LAST_YEAR)
    check_scalar(month, "month", Integral, min_val=1, max_val=12)
    check_scalar(n_retries, "n_retries", Integral, min_val=0)
    check_scalar(delay, "delay", Real, min_val=0)

    folder = Path(get_data_home(data_home)) / "ncar_us_temperature"
    cache = _Cache(folder, download_if_missing, n_retries, delay)
    stations, sites = cache.load("METAinfo", _parse_stations)

    parse_month = partial(_parse_month, month=month, stations=stations)
    year_code = f"Y{year - _FIRST_YEAR + 1:03d}"
    maximum = cache.load(f"tmax.complete.{year_code}", parse_month)
    minimum = cache.load(f"tmin.complete.{year_code}", parse_month)

    mean = (maximum + minimum) / 20  # both are in tenths of a degree
    observed = ~np.isnan(mean)
    if return_X_y:
        return sites[observed], mean[observed]
    return Bunch(
        data=sites[observed],
        target=mean[observed],
        station=np.array(stations)[observed],
        feature_names=["lon", "lat", "elev"],
        target_names=["tmean"],
        DESCR=_DESCRIPTION.format(year=year, month=month, n_stations=observed.sum()),
    )


def _parse_stations(content: bytes) -> tuple[list[str], NDArray[np.float64]]:
    """Return the stations' identifiers and their (lon, lat, elev)."""
    rows = [line.split() for line in content.decode("ascii").splitlines()[1:]]
    sites = [(float(lon), float(lat), float(elev)) for _, elev, lon, lat in rows]
    return [row[0] for row in rows], np.array(sites)


def _parse_month(content: bytes, month: int, stations: list[str]) -> NDArray[np.float64]:
    """Return a month's value at each station, NaN where it was infilled.

    Values are in tenths of a degree, whatever upstream's README says.
    """
    lines = content.decode("ascii").splitlines()
    if [line[:_IDENTIFIER_WIDTH].strip() for line in lines] != stations:
        raise ValueError("its stations are not those of METAinfo")
    if any(len(line) != _LINE_WIDTH for line in lines):
        raise ValueError(f"it has a line that is not {_LINE_WIDTH} characters long")
    start = _IDENTIFIER_WIDTH + _VALUE_WIDTH * (month - 1)
    value = slice(start, start + _VALUE_WIDTH)
    flag = _FIRST_FLAG + (month - 1)
    return np.array([float(line[value]) if line[flag] == "0" else np.nan for line in lines])


@dataclass(frozen=True)
class _Cache:
    """The folder that keeps NCAR's files, and the user's options for downloading them."""

    folder: Path
    download_if_missing: bool
    n_retries: int
    delay: float

    def load(self, name: str, parse: Callable[[bytes], _Parsed]) -> _Parsed:
        """Return a parsed file. `parse` raises ValueError on content that it rejects."""
        path = self.folder / name
        if not path.exists():
            self._download(name)
        content = path.read_bytes()
        try:
            if name in _NCAR_SHA256 and hashlib.sha256(content).hexdigest() != _NCAR_SHA256[name]:
                raise ValueError("its SHA-256 checksum is wrong")
            return parse(content)
        except ValueError as error:
            raise OSError(
                f"The cached file {path} is corrupt: {error}. Delete it, and it will be downloaded "
                "again. If that does not help, check whether a proxy or a login page answers."
            ) from error

    def _download(self, name: str) -> None:
        url = f"{_NCAR_URL}/{name}"
        by_hand = f"save {url} as {self.folder / name}"
        if not self.download_if_missing:
            raise OSError(
                f"{name} is not in the cache. Pass download_if_missing=True, or {by_hand}."
            )
        self.folder.mkdir(exist_ok=True)
        try:
            fetch_file(url, self.folder, name, _NCAR_SHA256.get(name), self.n_retries, self.delay)
        except (OSError, HTTPException) as error:
            raise OSError(
                f"Could not download {name}: {error}. Check the network connection; "
                f"to work offline, {by_hand}."
            ) from error
