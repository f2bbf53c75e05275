"""The same simulated Lynx day gives the same rows in every form of capture."""

import gzip
import subprocess

import pyarrow.parquet as pq
import pytest

import lynxbook
from lynxbook.sim.capture import packets
from lynxbook.sim.catalogue import random_day
from tests.pcaps import forms
from tests.pcaps.forms import FORMS, Pcapng, framed, plain, saved, tool

TABLES = ("orders", "trades", "bbo", "instruments", "status", "gaps", "anomalies")


@pytest.fixture(scope="module")
def traffic():
    """Both lines, without the heartbeats of a whole day, and with no two packets in one microsecond."""
    sent, time_ns = [], 0
    for packet in packets(random_day("lynx", seed=3, size=120, symbols=2).publisher.feed):
        if packet.sequences:
            time_ns = max(packet.time_ns // 1000 * 1000, time_ns + 1000)
            sent.append((time_ns, packet.flow, packet.payload))
    return sent


def rows(out):
    return {table: pq.read_table(out / table).to_pylist() for table in TABLES}


def converted(inputs, folder):
    lynxbook.convert(inputs, folder / "dataset")
    return rows(folder / "dataset")


@pytest.fixture(scope="module")
def expected(traffic, tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    found = converted(saved(folder, plain(traffic)), folder)
    assert all(found[table] for table in ("orders", "trades", "bbo"))
    assert found["gaps"] == found["anomalies"] == []
    return found


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows(form, traffic, expected, tmp_path):
    (tmp_path / "in").mkdir()
    assert converted(FORMS[form](traffic, tmp_path / "in"), tmp_path) == expected


def test_overlapping_files(traffic, expected, tmp_path):
    third = len(traffic) // 3
    late, early = saved(tmp_path, plain(traffic[third:]), "a"), saved(tmp_path, plain(traffic[:-third]), "b")
    assert converted([late, early], tmp_path) == expected


def test_standard_input(run, traffic, expected, tmp_path):
    with subprocess.Popen(
        ["cat", saved(tmp_path, gzip.compress(plain(traffic)))], stdout=subprocess.PIPE
    ) as cat:
        run("convert", "-", "-o", tmp_path / "out", "--strict", stdin=cat.stdout)
    assert rows(tmp_path / "out") == expected


def line_a(traffic):
    return [each for each in traffic if each[1] == traffic[0][1]]


def sequences(payload):
    first, count = int.from_bytes(payload[10:18]), int.from_bytes(payload[18:20])
    return first, first + count - 1


@pytest.mark.parametrize("container", [forms.pcap, Pcapng().file], ids=["pcap", "pcapng"])
def test_a_corrupt_record_is_a_gap(run, container, traffic, tmp_path):
    sent = line_a(traffic)
    content, at = container(framed(sent)), len(container(framed(sent[:30])))
    path = saved(tmp_path, content[:at] + b"\xff" * 16 + content[at + 16 :])
    done = run("convert", path, "-o", tmp_path / "out", "--strict", status=3)
    found = rows(tmp_path / "out")
    assert [(gap["first_seq"], gap["last_seq"]) for gap in found["gaps"]] == [sequences(sent[30][2])]
    assert f"a corrupt record at byte {at:,}, after packet 30" in " ".join(done.stderr.split())
    assert found["status"][-1]["seq"] == sequences(sent[-1][2])[1]


@pytest.mark.parametrize("compress", [bytes, gzip.compress], ids=["plain", "gzip"])
def test_a_cut_file_gives_the_rows_before_the_cut(compress, traffic, expected, tmp_path):
    content = compress(plain(traffic))
    found = converted(saved(tmp_path, content[: len(content) // 2 + 1]), tmp_path)
    assert len(found["orders"]) > len(expected["orders"]) // 4
    assert found["orders"] == expected["orders"][: len(found["orders"])]
    assert [row["kind"] for row in found["anomalies"]] == ["cut_file", "early_end"]
    assert found["anomalies"][0]["seq"] == found["anomalies"][1]["seq"] >= found["orders"][-1]["seq"]


def test_clipped_packets_keep_their_whole_messages(traffic, tmp_path):
    sent, kept = line_a(traffic), 20 + 2 + 72  # the header, and the longest message
    tool("editcap", "-s", 42 + kept, saved(tmp_path, plain(sent)), tmp_path / "clipped")
    found = converted(tmp_path / "clipped", tmp_path)
    clipped = [sequences(payload) for _, _, payload in sent if len(payload) > kept]
    assert clipped
    assert [gap["last_seq"] for gap in found["gaps"]] == [last for _, last in clipped]
    assert all(gap["first_seq"] > first for gap, (first, _) in zip(found["gaps"], clipped, strict=True))
    assert "clipped_packet" in {row["kind"] for row in found["anomalies"]}


def test_an_unread_link_type_is_refused_by_name(run, traffic, tmp_path):
    path = saved(tmp_path, forms.pcap(framed(traffic), link=127))
    assert "802.11" in run("convert", path, "-o", tmp_path / "out", status=1).stderr
