import pytest

from rebuild.live import listener
from tests.network import private_network
from tests.rebuild.live.venue import Stage


@pytest.fixture
def stage(tmp_path, monkeypatch):
    monkeypatch.setattr(listener, "STATUS_NS", 20_000_000)
    with private_network(), Stage(tmp_path) as stage:
        yield stage
