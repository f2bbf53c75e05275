import io

import pytest
from scapy.layers.l2 import Ether
from scapy.utils import rdpcap

from pcaps.packets import Address, Datagrams, Flow
from pcaps.writer import CaptureWriter
from tests.pcaps.forms import tool
from tests.pcaps.reading import LINE_A, START_NS, STREAM, read_bytes, traffic

HIGH_GROUP = Flow("udp", Address("10.0.0.1", 1), Address("239.200.1.2", 2))
GROUP6 = Flow("udp", Address("fd00::1", 1), Address("ff05::1:3", 2))
STREAM6 = Flow("tcp", Address("fd00::1", 1), Address("fd00::2", 2))


def written(write):
    file = io.BytesIO()
    write(CaptureWriter(file))
    return file.getvalue()


def everything(writer):
    for size in (0, 1, 2, 3, 1400):
        for flow in (HIGH_GROUP, GROUP6):
            writer.udp(START_NS + size, flow, b"\xfe" * size)
    for flow in (STREAM, STREAM6):
        writer.tcp(START_NS, flow, b"", syn=True)
        writer.tcp(START_NS, flow.reversed(), b"", syn=True)
        writer.tcp(START_NS, flow, b"hello")
        writer.tcp(START_NS, flow.reversed(), b"bye", fin=True)


def test_scapy_finds_the_fields_that_were_written():
    packets = rdpcap(io.BytesIO(written(everything)))
    assert [packet[Ether].dst for packet in packets[:2]] == ["01:00:5e:48:01:02", "33:33:00:01:00:03"]
    assert [(int(packet.time * 10**9), packet.payload.dst, packet.load) for packet in packets[2:4]] == [
        (START_NS + 1, "239.200.1.2", b"\xfe"),
        (START_NS + 1, "ff05::1:3", b"\xfe"),
    ]
    assert [str(packet["TCP"].flags) for packet in packets[10:14]] == ["S", "SA", "PA", "FPA"]


def test_tshark_finds_good_checksums_and_nothing_amiss():
    checks = [f"-o{protocol}.check_checksum:TRUE" for protocol in ("ip", "udp", "tcp")]
    fields = [f"-e{protocol}.checksum.status" for protocol in ("ip", "udp", "tcp")] + ["-etcp.analysis.flags"]
    printed = tool("tshark", "-nr", "-", *checks, "-Tfields", *fields, input=written(everything))
    assert printed.split() == [b"1"] * (18 + 9)  # every transport header, and the IPv4 headers


def test_a_batch_is_the_same_as_its_datagrams(tmp_path):
    sent = traffic()
    content = written(lambda writer: writer.datagrams(Datagrams.of(sent)))
    assert content == written(lambda writer: [writer.udp(*each) for each in sent])
    assert read_bytes(tmp_path, content).datagrams == sent


def test_a_long_tcp_payload_becomes_several_segments(tmp_path):
    data = bytes(range(256)) * 1000
    runs = read_bytes(tmp_path, written(lambda writer: writer.tcp(0, STREAM, data, syn=True, fin=True))).tcp
    assert (b"".join(each.data for each in runs), runs[0].opened, runs[-1].closed) == (data, True, True)


def test_a_clipped_datagram_stays_clipped(tmp_path):
    batch = Datagrams.of([(START_NS, LINE_A, b"abc")])
    batch.index["clipped"] = 9
    reading = read_bytes(tmp_path, written(lambda writer: writer.datagrams(batch)))
    assert (reading.items[0].index["clipped"][0], reading.damage_counts) == (9, [("clipped_packet", 1)])


@pytest.mark.parametrize(("time_ns", "size", "problem"), [(0, 65_508, "too long"), (-1, 1, "1970")])
def test_what_pcap_cannot_hold_is_refused(time_ns, size, problem):
    with pytest.raises(ValueError, match=problem):
        written(lambda writer: writer.udp(time_ns, LINE_A, bytes(size)))
