import random
import struct
from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from pcaps import flows
from pcaps.base.errors import LimitError, LynxbookError
from pcaps.capture import Capture
from pcaps.files import reader
from pcaps.files.inputs import find_inputs
from pcaps.packets import CORRUPT, SOUND, UNCHECKED, Address, Datagrams, Flow
from tests.pcaps import forms
from tests.pcaps.forms import CONTENTS, FORMS, OUTER, Pcapng, framed, pcap, plain, saved, tool
from tests.pcaps.reading import LINE_A, START_NS, read, read_bytes, traffic

TRAFFIC = traffic()


def as_ipv6(flow):
    return Flow("udp", *(Address(forms.ipv6_host(host), port) for host, port in flow[1:]))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_datagrams(form, tmp_path, monkeypatch):
    expected = [(time, as_ipv6(flow) if "ipv6" in form else flow, data) for time, flow, data in TRAFFIC]
    names = FORMS[form](TRAFFIC, tmp_path)
    for chunk_size in (1 << 20, 333):
        monkeypatch.setattr(reader, "CHUNK", chunk_size)
        reading = read(*names)
        assert reading.datagrams == expected
        assert reading.damage == reading.tcp == []


def test_a_real_capture_agrees_with_tshark(captures):
    path = captures / "nasdaq-open-2023-08-22.pcap"
    fields = ("frame.time_epoch", "ip.src", "udp.srcport", "ip.dst", "udp.dstport", "udp.payload")
    printed = tool("tshark", "-nr", path, "-Tfields", *(f"-e{name}" for name in fields), text=True)
    ours = [
        [f"{time_ns // 10**9}.{time_ns % 10**9:09}", *map(str, flow.source + flow.destination), payload.hex()]
        for time_ns, flow, payload in read(path).datagrams
    ]
    assert len(ours) == 100
    assert ours == [line.split() for line in printed.splitlines()]


def test_it_says_what_it_has_read(tmp_path):
    path = saved(tmp_path, forms.COMPRESSORS["gzip"](CONTENTS["other_traffic"](TRAFFIC)))
    capture = read(path).capture
    assert capture.formats == ["pcap, gzip"]
    assert (capture.first_ns, capture.last_ns) == (TRAFFIC[0][0], TRAFFIC[-1][0])
    assert (capture.stored_position, capture.other_packets) == (path.stat().st_size, 30)
    assert [(str(flow), packets, size) for flow, packets, size in capture.traffic()] == [
        ("udp 10.0.0.1:4000 > 239.1.1.1:5000", 20, sum(len(each[2]) for each in TRAFFIC[::2])),
        ("udp 10.0.0.2:4001 > 239.1.1.2:5001", 20, sum(len(each[2]) for each in TRAFFIC[1::2])),
        ("tcp 192.0.2.1:50000 > 192.0.2.2:443", 10, 0),
    ]


def test_a_foreign_file_is_refused_by_name(tmp_path):
    with pytest.raises(LynxbookError, match=r"traffic.dat is not a capture. It holds text that starts 'a,b'"):
        read_bytes(tmp_path, b"a,b\n1,2\n")


def test_another_version_of_pcapng_is_refused_by_name(tmp_path):
    with pytest.raises(LynxbookError, match="pcapng of version 2, and only version 1"):
        read_bytes(tmp_path, bytes.fromhex("0a0d0d0a 1c000000 4d3c2b1a 0200 0000 ffffffffffffffff 1c000000"))


def test_an_unread_link_type_is_refused_by_name(tmp_path):
    blocks = Pcapng()
    wireless = blocks.section() + blocks.interface() + blocks.interface(105) + blocks.packet(0, b"frame", 1)
    for content in (pcap(framed(TRAFFIC), link=105), wireless):
        with pytest.raises(LynxbookError, match=r"link type 105 \(IEEE 802.11 wireless\)"):
            read_bytes(tmp_path, content)


def test_clipped_datagrams_are_delivered_and_reported_once(tmp_path):
    tool("editcap", "-s", 42 + 100, saved(tmp_path, plain(TRAFFIC)), tmp_path / "clipped")
    reading = read(tmp_path / "clipped")
    lost = [max(len(payload) - 100, 0) for _, _, payload in TRAFFIC]
    assert reading.datagrams == [(time_ns, flow, payload[:100]) for time_ns, flow, payload in TRAFFIC]
    batches = [item for item in reading.items if isinstance(item, Datagrams)]
    assert [count for batch in batches for count in batch.index["clipped"]] == lost
    assert reading.damage_counts == [("clipped_packet", sum(map(bool, lost)))]
    first = next(number for number, count in enumerate(lost, 1) if count)
    assert f"clipped: packet {first} is clipped" in reading.damage[0].detail


def test_packets_clipped_inside_their_headers_are_reported(tmp_path):
    tool("editcap", "-s", 38, saved(tmp_path, plain(TRAFFIC)), tmp_path / "clipped")
    reading = read(tmp_path / "clipped")
    assert (reading.datagrams, reading.damage_counts) == ([], [("clipped_packet", 40)])


@pytest.mark.parametrize(
    ("offset", "value", "delivered"),
    [(14, b"\x44", []), (14, b"\x65", []), (16, b"\0\x10", []), (38, b"\0\7", []), (38, b"\1\0", [b"abc"])],
    ids=["header_length", "version", "ip_length", "short_udp_length", "overrunning_udp_length"],
)
def test_a_wrong_header_is_reported(tmp_path, offset, value, delivered):
    frame = bytearray(forms.ethernet(LINE_A, b"abc")[0] + b"trailer")
    frame[offset : offset + len(value)] = value
    reading = read_bytes(tmp_path, pcap([(START_NS, frame)]))
    assert [payload for _, _, payload in reading.datagrams] == delivered
    assert reading.damage_counts == [("malformed_packet", 1)]


def test_endless_tags_are_malformed(tmp_path):
    reading = read_bytes(tmp_path, pcap([(START_NS, bytes(12) + b"\x81\0\0\0" * 100)]))
    assert reading.damage_counts == [("malformed_packet", 1)]


def test_an_ip_length_of_zero_means_the_whole_frame(tmp_path):
    frame = OUTER / UDP() / b"offloaded"
    frame[IP].len = 0
    assert read_bytes(tmp_path, pcap([(0, bytes(frame))])).datagrams[0][2] == b"offloaded"


def test_a_feed_on_the_vxlan_port_is_still_a_feed(tmp_path):
    sent = [(START_NS, LINE_A._replace(destination=Address("239.1.1.1", 4789)), b"LYNXATSALL" + bytes(40))]
    assert read_bytes(tmp_path, plain(sent)).datagrams == sent


def test_flows_are_kept_apart_up_to_the_limit(tmp_path, monkeypatch):
    frame = forms.ethernet(LINE_A, b"")[0]
    frames = [(0, frame[:34] + struct.pack(">H", port) + frame[36:]) for port in [*range(3000)] * 2]
    monkeypatch.setattr(flows, "MAX_FLOWS", 3000)
    counted = read_bytes(tmp_path, pcap(frames)).capture.traffic()
    assert [(flow.source.port, packets) for flow, packets, _ in counted] == [(n, 2) for n in range(3000)]
    monkeypatch.setattr(flows, "MAX_FLOWS", 2999)
    with pytest.raises(LimitError, match="limit of 2,999 flows"):
        read_bytes(tmp_path, pcap(frames))


@pytest.fixture(scope="module")
def contents():
    return [content(TRAFFIC[:6]) for content in CONTENTS.values()]


@given(data=st.data())
def test_a_mutated_capture_is_read_or_refused(contents, tmp_path_factory, data):
    folder = tmp_path_factory.mktemp("mutated")
    for _ in range(10):
        content = bytearray(data.draw(st.sampled_from(contents)))
        edits = st.tuples(st.integers(0, len(content)), st.integers(0, 4), st.binary(max_size=4))
        for at, size, replacement in data.draw(st.lists(edits, min_size=1, max_size=4)):
            content[at : at + size] = replacement
        try:
            items = list(Capture(find_inputs([saved(folder, content)])))
        except LynxbookError:
            continue
        for batch in (item for item in items if isinstance(item, Datagrams)):
            assert (batch.index["offset"] + batch.index["length"] <= len(batch.data)).all()
            assert (batch.index["flow"] < len(batch.flows)).all()


@pytest.mark.parametrize(("spoiled", "verdict"), [(slice(4, 5), CORRUPT), (slice(0, 30, 2), UNCHECKED)])
def test_a_wrong_checksum_counts_only_where_most_are_right(tmp_path, spoiled, verdict):
    mac = "02:00:00:00:00:01"
    frames = [
        Ether(src=mac, dst=mac) / IP(src=flow.source.host, dst=flow.destination.host) / UDP() / payload
        for _, flow, payload in TRAFFIC
    ]
    for frame in frames[spoiled]:
        frame[UDP].chksum = 1
    wrpcap(str(tmp_path / "day"), frames)
    expected = [SOUND] * len(frames)
    expected[spoiled] = [verdict] * len(frames[spoiled])
    assert [each for batch in read(tmp_path / "day").items for each in batch.index["checksum"]] == expected


def test_a_vlan_tag_changes_nothing_even_in_a_damaged_frame(tmp_path):
    """Frames with no tag take a short cut."""
    mac, chance, frames = "02:00:00:00:00:01", random.Random(1), []
    sound = bytes(Ether(src=mac, dst=mac) / IP(src="10.0.0.1", dst="239.1.1.1") / UDP() / b"payload")
    for at, bit, size in product(range(12, 42), range(8), (len(sound), len(sound) + 4, None)):
        frame = bytearray(sound + bytes(4))[: size or chance.randrange(14, len(sound))]
        frame[min(at, len(frame) - 1)] ^= 1 << bit
        frames += [sound, sound, bytes(frame)]

    def found(tag):
        records = ((START_NS + n, frame[:12] + tag + frame[12:]) for n, frame in enumerate(frames))
        reading = read_bytes(tmp_path, pcap(records))
        batches = [item.index for item in reading.items if isinstance(item, Datagrams)]
        verdicts = [each for index in batches for each in index[["checksum", "clipped"]].tolist()]
        return reading.datagrams, verdicts, reading.damage_counts

    assert found(b"") == found(b"\x81\x00\x00\x05")
    assert len(found(b"")[0]) > 2 * len(frames) // 3
