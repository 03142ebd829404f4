import pytest

from ecogrid.sources.prices.files import PriceOptions, read_price_file


@pytest.fixture
def saved(tmp_path):
    """Saves text or bytes under a name that tells nothing of the format."""

    def save(content):
        path = tmp_path / "download"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(saved):
    return lambda content, **options: read_price_file(saved(content), PriceOptions(**options))
