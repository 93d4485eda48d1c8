import os
from pathlib import Path

import pytest

from cases import FORMS


@pytest.fixture(params=FORMS)
def form(request):
    return request.param


@pytest.fixture
def data_folder():
    folder = os.environ.get("SKLEARN_FRK_DATA")
    if not folder:
        pytest.skip("SKLEARN_FRK_DATA does not name a folder of real data")
    return Path(folder)
