"""The examples' temperature data, downloaded once or read from a local copy."""

import os
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from sklearn_frk.datasets import fetch_us_temperature


def load_month(month):
    """One month of 1990; with no download if $SKLEARN_FRK_DATA/raw holds NCAR's files."""
    folder = os.environ.get("SKLEARN_FRK_DATA")
    if not folder:
        return fetch_us_temperature(1990, month)
    # Laid out as the fetcher's cache, the files go through its checksums and its parser.
    with TemporaryDirectory() as data_home:
        cache = Path(data_home, "ncar_us_temperature")
        cache.mkdir()
        for name in ("METAinfo", "tmax.complete.Y096", "tmin.complete.Y096"):
            shutil.copyfile(Path(folder, "raw", name), cache / name)
        return fetch_us_temperature(1990, month, data_home=data_home, download_if_missing=False)
