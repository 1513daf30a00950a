from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of real graphs, if it lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real graphs are not here")
    return folder
