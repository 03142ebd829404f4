import pytest

from support.trouble import Scene


@pytest.fixture
def scene(tmp_path):
    with Scene(tmp_path) as made:
        yield made
