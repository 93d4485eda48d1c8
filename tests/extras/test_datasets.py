import csv
import hashlib
import shutil
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_frk import datasets
from sklearn_frk.datasets import fetch_us_temperature

pytestmark = pytest.mark.filterwarnings("ignore:Retry downloading")
CACHE = "ncar_us_temperature"
STATIONS = b"""\
       elev       lon     lat
000001   10  -80.5000 30.2500
00000B 2000 -110.0000 45.0000
000003  -20 -116.2500 33.5000
"""


def year_file(january, infilled):
    """Three stations that warm by a degree a month; `infilled` is a (row, month)."""
    lines = []
    for row, station in enumerate(["000001", "00000B", "000003"]):
        values = "".join(f"{january[row] + 10 * step:5d}" for step in range(12))
        flags = "".join(str(int((row, month) == infilled)) for month in range(1, 13))
        lines.append(f"{station:8}{values}  {flags}\n")
    return "".join(lines).encode()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        name = self.path.lstrip("/")
        self.server.requests[name] += 1
        fault = self.server.faults.pop(0) if self.server.faults else None
        if fault == "busy" or name not in self.server.files:
            self.send_error(503 if fault else 404)
            return
        content = self.server.files[name]
        self.send_response(200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content[:20] if fault == "cut short" else content)

    def log_message(self, *args):
        pass


@pytest.fixture
def upstream(monkeypatch, tmp_path):
    """A loopback server in upstream's place, with checksums for 1990 only."""
    server = HTTPServer(("127.0.0.1", 0), Handler)
    server.requests = Counter()
    server.faults = []
    server.files = {
        "METAinfo": STATIONS,
        "tmax.complete.Y096": year_file([200, -50, 251], infilled=(0, 2)),
        "tmin.complete.Y096": year_file([100, -250, 50], infilled=(1, 12)),
    }
    checksums = {name: hashlib.sha256(data).hexdigest() for name, data in server.files.items()}
    for code in ("Y001", "Y103"):
        server.files[f"tmax.complete.{code}"] = year_file([40, 60, 80], infilled=None)
        server.files[f"tmin.complete.{code}"] = year_file([0, 0, 0], infilled=None)

    monkeypatch.setattr(datasets, "_NCAR_URL", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setattr(datasets, "_NCAR_SHA256", checksums)
    monkeypatch.setenv("SCIKIT_LEARN_DATA", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def cached_names(data_home):
    return sorted(path.name for path in data_home.glob(f"{CACHE}/*"))


def test_default_is_april_1990_in_degrees(upstream):
    data = fetch_us_temperature()
    assert data.feature_names == ["lon", "lat", "elev"]
    assert_array_equal(data.data, [[-80.5, 30.25, 10], [-110, 45, 2000], [-116.25, 33.5, -20]])
    assert_allclose(data.target, [18, -12, 18.05])
    assert list(data.station) == ["000001", "00000B", "000003"]
    assert "1990-04" in data.DESCR


@pytest.mark.parametrize(
    ("month", "stations", "target"),
    [(2, ["00000B", "000003"], [-14, 16.05]), (12, ["000001", "000003"], [26, 26.05])],
)
def test_station_is_dropped_where_either_extreme_was_infilled(upstream, month, stations, target):
    data = fetch_us_temperature(month=month)
    assert list(data.station) == stations
    assert_allclose(data.target, target)
    X, y = fetch_us_temperature(month=month, return_X_y=True)
    assert X.shape == (2, 3)
    assert_array_equal(X, data.data)
    assert_array_equal(y, data.target)


@pytest.mark.parametrize("year", [1895, np.int64(1997)])
def test_first_and_last_years(upstream, year):
    assert_allclose(fetch_us_temperature(year, 1).target, [2, 3, 4])


def test_each_file_is_downloaded_once(upstream, tmp_path):
    home = tmp_path / "not" / "yet" / "made"
    fetch_us_temperature(data_home=home)
    fetch_us_temperature(month=7, data_home=str(home))
    fetch_us_temperature(data_home=home, download_if_missing=False)
    assert list(upstream.requests.values()) == [1, 1, 1]
    assert cached_names(home) == sorted(upstream.requests)


def test_download_can_be_forbidden(upstream):
    with pytest.raises(OSError, match=r"not in the cache\. Pass download_if_missing=True"):
        fetch_us_temperature(download_if_missing=False)
    assert not upstream.requests


def test_offline_message_says_which_file_to_put_where(upstream, tmp_path):
    upstream.shutdown()
    upstream.server_close()
    with pytest.raises(OSError, match="to work offline") as caught:
        fetch_us_temperature(n_retries=0)
    assert f"{datasets._NCAR_URL}/METAinfo as {tmp_path / CACHE / 'METAinfo'}" in str(caught.value)


@pytest.mark.parametrize("fault", ["busy", "cut short"])
def test_failed_download_is_retried_and_leaves_nothing(upstream, tmp_path, fault):
    upstream.faults += [fault] * 3
    with pytest.raises(OSError, match="Could not download METAinfo"):
        fetch_us_temperature(n_retries=1, delay=0)
    assert upstream.requests == {"METAinfo": 2}
    assert cached_names(tmp_path) == []
    assert len(fetch_us_temperature(n_retries=1, delay=0).target) == 3


def test_absent_file_is_named(upstream):
    with pytest.raises(OSError, match=r"tmax\.complete\.Y056.*404"):
        fetch_us_temperature(1950, n_retries=0)


def test_download_with_a_wrong_checksum_is_not_kept(upstream, tmp_path):
    upstream.files["tmax.complete.Y096"] = year_file([1, 2, 3], infilled=None)
    with pytest.raises(OSError, match="checksum"):
        fetch_us_temperature()
    assert cached_names(tmp_path) == ["METAinfo"]


@pytest.mark.parametrize("content", [b"<html>Please log in</html>", b"\xff\xfe"])
def test_download_without_a_checksum_is_checked_by_its_form(upstream, content):
    upstream.files["tmax.complete.Y001"] = content
    with pytest.raises(OSError, match=r"Y001 is corrupt.*Delete it"):
        fetch_us_temperature(1895)


@pytest.mark.parametrize(("year", "code"), [(1990, "Y096"), (1895, "Y001")])
@pytest.mark.parametrize("bytes_kept", [0, 83, -5])
def test_corrupt_cache_is_named_and_deleting_it_helps(upstream, tmp_path, year, code, bytes_kept):
    expected = fetch_us_temperature(year).target
    path = tmp_path / CACHE / f"tmin.complete.{code}"
    path.write_bytes(path.read_bytes()[:bytes_kept])
    with pytest.raises(OSError, match=f"{path.name} is corrupt.*Delete it"):
        fetch_us_temperature(year)
    path.unlink()
    assert_array_equal(fetch_us_temperature(year).target, expected)


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("year", 1894, ValueError),
        ("year", 1998, ValueError),
        ("year", "1990", TypeError),
        ("month", 0, ValueError),
        ("month", 13, ValueError),
        ("month", 4.5, TypeError),
        ("n_retries", -1, ValueError),
        ("delay", -1, ValueError),
    ],
)
def test_bad_argument_is_named_before_any_download(upstream, name, value, error):
    with pytest.raises(error, match=name):
        fetch_us_temperature(**{name: value})
    assert not upstream.requests


@pytest.mark.realdata
def test_upstream_files_give_the_papers_stations(tmp_path, data_folder):
    (tmp_path / CACHE).mkdir()
    for name in ("METAinfo", "tmax.complete.Y096", "tmin.complete.Y096"):
        shutil.copyfile(data_folder / "raw" / name, tmp_path / CACHE / name)
    with (data_folder / "us_temperature_1990_04.csv").open() as file:
        rows = list(csv.DictReader(file))

    data = fetch_us_temperature(data_home=tmp_path, download_if_missing=False)

    assert len(data.target) == 5030
    assert list(data.station) == [row["station"] for row in rows]
    assert_array_equal(data.data, [[float(row[c]) for c in data.feature_names] for row in rows])
    assert_array_equal(data.target, [float(row["tmean"]) for row in rows])
