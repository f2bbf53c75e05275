import gzip
import random
import threading

import pytest

from pcaps import merge
from pcaps.base.errors import LimitError
from pcaps.capture import Capture
from pcaps.files import reader
from pcaps.files.inputs import find_inputs
from tests.pcaps.forms import ethernet, pcap, saved
from tests.pcaps.reading import LINE_A, START_NS, read

FRAME = ethernet(LINE_A, bytes(4))[0][:-4]


def files_of(folder, times_by_file):
    """Each payload says which file it is in, and where."""
    return [
        saved(folder, pcap((START_NS + t, FRAME + bytes([0, n, 0, i])) for i, t in enumerate(times)), f"x{n}")
        for n, times in enumerate(times_by_file)
    ]


def order(paths):
    return [(payload[1], payload[3]) for _, _, payload in read(*paths).datagrams]


def readers():
    return sum(thread.name.startswith("read ") for thread in threading.enumerate())


@pytest.mark.parametrize("seed", range(20))
def test_overlapping_files_merge_as_a_stable_sort_would(seed, tmp_path, monkeypatch):
    chance = random.Random(seed)
    monkeypatch.setattr(reader, "CHUNK", chance.choice([70, 400, 1 << 20]))
    starts = [chance.randrange(60) for _ in range(6)]
    times = [sorted(start + chance.randrange(30) for _ in range(chance.randrange(40))) for start in starts]
    paths = files_of(tmp_path, times)
    chance.shuffle(paths)
    expected = sorted((t, each[0], n, i) for n, each in enumerate(times) for i, t in enumerate(each))
    assert order(paths) == [(n, i) for _, _, n, i in expected]


def test_a_file_keeps_its_order_when_its_clock_steps_back(tmp_path):
    merged = order(files_of(tmp_path, [[10, 30, 31, 20, 21, 40], [15, 35]]))
    assert [i for n, i in merged if n == 0] == [0, 1, 2, 3, 4, 5]
    assert merged[-2:] == [(1, 1), (0, 5)]


def test_one_wild_time_does_not_hold_a_file_back(tmp_path):
    merged = order(files_of(tmp_path, [[10, 10**15, 30, 31, 50, 51], [20, 40, 60]]))
    assert merged == [(0, 0), (1, 0), (0, 1), (0, 2), (0, 3), (1, 1), (0, 4), (0, 5), (1, 2)]


def test_rotated_files_are_open_one_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(merge, "MAX_OPEN_FILES", 1)
    paths = files_of(tmp_path, [[2 * n, 2 * n + 1, 2 * n + 2] for n in range(100)])
    assert order(sorted(paths)) == [(n, i) for n in range(100) for i in range(3)]


def test_too_many_overlapping_files_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(merge, "MAX_OPEN_FILES", 2)
    with pytest.raises(LimitError, match="x2 overlaps in time with the limit of 2"):
        read(*files_of(tmp_path, [[0, 9], [1, 9], [2, 9]]))


def test_closing_early_ends_the_threads(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "CHUNK", 100)
    before = readers()
    paths = files_of(tmp_path, [range(200), range(200)])
    for path in paths:  # a plain file is read with no thread
        path.write_bytes(gzip.compress(path.read_bytes()))
    with Capture(find_inputs(paths)) as capture:
        next(iter(capture))
        assert readers() > before
    assert readers() == before
