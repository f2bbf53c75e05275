import pytest

from tests.network import private_network


@pytest.fixture
def network():
    with private_network():
        yield
