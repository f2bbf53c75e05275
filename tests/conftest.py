import logging
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import settings

from tests.network import private_network

ROOT = Path(__file__).parent.parent

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")

# Child processes import this checkout, whatever is installed and wherever they start.
os.environ["PYTHONPATH"] = str(ROOT)


@pytest.fixture(autouse=True)
def _logging_enabled():
    """`convert` turns logging off for its process, which is the tests' own when they call it directly."""
    logging.disable(logging.NOTSET)


@pytest.fixture(autouse=True, scope="session")
def _ordinary_priority():
    """It would lower that process's priority too, which the live tests would inherit."""
    with mock.patch("lynxbook.commands.main.lower_priority"):
        yield


@pytest.fixture(scope="session")
def captures():
    """Captures made by others. They are not ours to ship, so they lie beside the checkout."""
    folder = ROOT.parent / "shared" / "captures"
    if not folder.is_dir():
        pytest.skip(f"the real captures are not in {folder}")
    return folder


@pytest.fixture(scope="session")
def run():
    """Runs the command as a user would, and checks its exit status."""

    def run(*arguments, status=0, **options):
        command = [sys.executable, "-m", "lynxbook", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stderr
        return done

    return run


@pytest.fixture
def network():
    with private_network():
        yield
