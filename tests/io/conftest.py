import pytest


@pytest.fixture
def saved(tmp_path):
    """Return a function that writes text or bytes to a file, exactly, and returns its path."""

    def save(content, name="edges.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save
