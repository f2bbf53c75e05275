"""The forms in which the same UDP traffic may reach us.

Each of FORMS takes a list of (time_ns, Flow, payload) and an empty folder, and returns the names to give as
inputs. Times must be whole microseconds, the coarsest clock among the forms. The headers are built by scapy
and the files by the code here or by Wireshark's and tcpdump's tools, never by the product.
"""

import bz2
import gzip
import lzma
import shutil
import struct
import subprocess
from functools import cache
from ipaddress import IPv6Address, ip_address

import lz4.frame
import pyarrow as pa
import pytest
from scapy.contrib.erspan import ERSPAN_II, ERSPAN_III, ERSPAN_PlatformSpecific
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import GRE, ICMP, IP, TCP, UDP, IPOption_Router_Alert, fragment
from scapy.layers.inet6 import (
    IPv6,
    IPv6ExtHdrDestOpt,
    IPv6ExtHdrFragment,
    IPv6ExtHdrHopByHop,
    IPv6ExtHdrRouting,
    fragment6,
)
from scapy.layers.l2 import ARP, CookedLinux, CookedLinuxV2, Dot1AD, Dot1Q, Ether
from scapy.layers.vxlan import VXLAN

# Both addresses are given, or scapy would ask the network for them.
ETHER = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
OUTER = ETHER / IP(src="192.0.2.1", dst="192.0.2.2")

COMPRESSORS = {
    "gzip": lambda data: gzip.compress(data, mtime=0),
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "xz": lambda data: lzma.compress(data, preset=0),
    "bz2": lambda data: bz2.compress(data, 1),
    "lz4": lz4.frame.compress,
}


def udp(flow, payload):
    return UDP(sport=flow.source.port, dport=flow.destination.port) / payload


@cache
def ipv4(flow, payload):
    return bytes(IP(src=flow.source.host, dst=flow.destination.host) / udp(flow, payload))


def ipv6_host(host):
    """The address that stands for an IPv4 one in the IPv6 forms."""
    return str(IPv6Address("ff05::" if ip_address(host).is_multicast else "fd00::") + int(ip_address(host)))


def ipv6(flow):
    return IPv6(src=ipv6_host(flow.source.host), dst=ipv6_host(flow.destination.host))


def behind(header, trailer=b""):
    """Frames an IPv4 packet with a header that does not depend on it."""
    return lambda flow, payload: [header + ipv4(flow, payload) + trailer]


def before_ip(layers):
    return bytes(layers / IP(src="0.0.0.0", dst="0.0.0.0"))[:-20]


def tunnelled(layers):
    return lambda flow, payload: [bytes(layers / IP(ipv4(flow, payload)))]


ethernet = behind(before_ip(ETHER))


def fragments(flow, payload):
    packet = IP(src=flow.source.host, dst=flow.destination.host, id=len(payload)) / udp(flow, payload)
    return [before_ip(ETHER) + bytes(piece) for piece in fragment(packet, max(16, len(payload) // 24 * 8))]


def fragments6(flow, payload):
    packet = ipv6(flow) / IPv6ExtHdrHopByHop() / IPv6ExtHdrFragment(id=len(payload)) / udp(flow, payload)
    return [bytes(ETHER / piece) for piece in fragment6(packet, 72 + len(payload) // 24 * 8)]


def fragmented_tunnel(flow, payload):
    packet = OUTER[IP] / GRE() / IP(ipv4(flow, payload))
    return [before_ip(ETHER) + bytes(piece) for piece in fragment(packet, 32 + len(payload) // 16 * 8)]


def with_options(flow, payload):
    header = IP(src=flow.source.host, dst=flow.destination.host, options=[IPOption_Router_Alert()] * 2)
    return [bytes(ETHER / header / udp(flow, payload))]


def with_extensions(flow, payload):
    extensions = IPv6ExtHdrHopByHop() / IPv6ExtHdrRouting() / IPv6ExtHdrFragment() / IPv6ExtHdrDestOpt()
    return [bytes(ETHER / ipv6(flow) / extensions / udp(flow, payload))]


# Each is a link type, and what makes the frames of one datagram.
FRAMINGS = {
    "vlan": (1, behind(before_ip(ETHER / Dot1Q(vlan=7)))),
    "stacked_vlans": (1, behind(before_ip(ETHER / Dot1AD(vlan=1) / Dot1Q(vlan=2) / Dot1Q(vlan=3)))),
    "mpls": (1, behind(before_ip(ETHER / MPLS(label=20, s=0) / MPLS(label=21, s=1)))),
    "linux_cooked": (113, behind(before_ip(CookedLinux()))),
    "linux_cooked_vlan": (113, behind(before_ip(CookedLinux(proto=0x8100) / Dot1Q()))),
    "linux_cooked_v2": (276, behind(before_ip(CookedLinuxV2()))),
    "raw_ip": (101, behind(b"")),
    "raw_ipv4": (228, behind(b"")),
    "bsd_loopback": (0, behind(b"\2\0\0\0")),
    "openbsd_loopback": (108, behind(b"\0\0\0\2")),
    "checksum_trailer": (0x24000001, behind(before_ip(ETHER), b"\xde\xad\xbe\xef")),
    "timestamp_trailer": (1, behind(before_ip(ETHER), bytes(range(1, 21)))),
    "ip_options": (1, with_options),
    "ipv6": (1, lambda flow, payload: [bytes(ETHER / ipv6(flow) / udp(flow, payload))]),
    "ipv6_raw": (101, lambda flow, payload: [bytes(ipv6(flow) / udp(flow, payload))]),
    "ipv6_extensions": (1, with_extensions),
    "ip_in_ip": (1, tunnelled(OUTER)),
    "gre": (1, tunnelled(OUTER / GRE(chksum_present=1, key_present=1, seqnum_present=1))),
    "gre_ethernet": (1, tunnelled(OUTER / GRE(proto=0x6558) / ETHER)),
    "erspan_1": (1, tunnelled(OUTER / GRE(proto=0x88BE) / ETHER)),
    "erspan_2": (1, tunnelled(OUTER / GRE(proto=0x88BE, seqnum_present=1) / ERSPAN_II() / ETHER / Dot1Q())),
    "erspan_3": (
        1,
        tunnelled(OUTER / GRE(proto=0x22EB) / ERSPAN_III(o=1) / ERSPAN_PlatformSpecific() / ETHER),
    ),
    "vxlan": (1, tunnelled(OUTER / UDP(sport=50000, dport=4789) / VXLAN(flags=8, vni=5) / ETHER)),
    "fragments": (1, fragments),
    "fragments_reversed": (1, lambda flow, payload: fragments(flow, payload)[::-1]),
    "ipv6_fragments": (1, fragments6),
    "fragmented_tunnel": (1, fragmented_tunnel),
}


def framed(traffic, framing=ethernet):
    return [(time_ns, frame) for time_ns, flow, payload in traffic for frame in framing(flow, payload)]


def pcap(frames, link=1, order="<", magic=0xA1B23C4D):
    """A pcap file of (time_ns, frame)."""
    tick_ns, extra = 1 if magic == 0xA1B23C4D else 1000, bytes(8 if magic == 0xA1B2CD34 else 0)
    parts = [struct.pack(order + "IHHiIII", magic, 2, 4, 0, 0, 262144, link)]
    for time_ns, frame in frames:
        seconds, fraction = divmod(time_ns, 10**9)
        parts += [
            struct.pack(order + "IIII", seconds, fraction // tick_ns, len(frame), len(frame)),
            extra,
            frame,
        ]
    return b"".join(parts)


class Pcapng:
    """The blocks of pcapng, in one byte order."""

    def __init__(self, order="<"):
        self.order = order

    def pack(self, layout, *values):
        return struct.pack(self.order + layout, *values)

    def block(self, kind, body):
        body += bytes(-len(body) % 4)
        return self.pack("II", kind, len(body) + 12) + body + self.pack("I", len(body) + 12)

    def option(self, code, value):
        return self.pack("HH", code, len(value)) + value + bytes(-len(value) % 4)

    def section(self):
        return self.block(0x0A0D0D0A, self.pack("IHHq", 0x1A2B3C4D, 1, 0, -1))

    def interface(self, link=1, resolution=None, offset_seconds=None, snapshot_length=0):
        options = self.option(2, b"eth0x")
        if resolution is not None:
            options += self.option(9, bytes([resolution]))
        if offset_seconds is not None:
            options += self.option(14, self.pack("q", offset_seconds))
        return self.block(1, self.pack("HHI", link, 0, snapshot_length) + options + bytes(4))

    def packet(self, ticks, frame, interface=0):
        header = self.pack("5I", interface, *divmod(ticks, 2**32), len(frame), len(frame))
        return self.block(6, header + frame + bytes(-len(frame) % 4) + self.option(1, b"a comment"))

    def file(self, frames):
        return self.section() + self.interface(resolution=9) + b"".join(self.packet(*each) for each in frames)


def pcapng_of_many_interfaces(traffic):
    """Two sections of opposite byte order, each with three clocks and link types, and blocks to pass over."""
    parts, half = [], len(traffic) // 2
    start = min(time_ns for time_ns, _, _ in traffic) // 10**9 - 5
    for blocks, share in ((Pcapng("<"), traffic[:half]), (Pcapng(">"), traffic[half:])):
        parts += [blocks.section(), blocks.interface(), blocks.interface(101, 9, -3600)]
        parts += [blocks.interface(127), blocks.interface(1, 12, start), blocks.block(0xBAD, b"custom")]
        for number, (time_ns, flow, payload) in enumerate(share):
            frame = ethernet(flow, payload)[0]
            choices = (
                (time_ns // 1000, frame, 0),
                (time_ns + 3600 * 10**9, ipv4(flow, payload), 1),
                ((time_ns - start * 10**9) * 1000, frame, 3),
            )
            parts.append(blocks.packet(*choices[number % 3]))
        parts += [blocks.packet(share[-1][0] // 1000, b"wireless", 2), blocks.block(5, bytes(12))]
    return b"".join(parts)


def among_other_traffic(traffic):
    others = [
        ETHER / ARP(hwsrc=ETHER.src, psrc="192.0.2.1", pdst="192.0.2.2"),
        OUTER / ICMP(),
        OUTER / TCP(sport=50000, dport=443, flags="A"),
        ETHER / b"\0\x26 spanning tree",
    ]
    others = [bytes(packet) for packet in others]
    pairs = [
        ((time_ns, others[i % 4]), (time_ns, frame)) for i, (time_ns, frame) in enumerate(framed(traffic))
    ]
    return pcap(each for pair in pairs for each in pair)


def in_members(compress, data):
    """Members that end in the middle of records, with an empty one among them."""
    third = len(data) // 3
    return b"".join(map(compress, (data[:third], b"", data[third : 2 * third], data[2 * third :])))


def plain(traffic):
    return pcap(framed(traffic))


def halves(traffic):
    return traffic[: len(traffic) // 2], traffic[len(traffic) // 2 :]


# The forms that are one file, as its bytes.
CONTENTS = {
    "nanosecond": plain,
    "microsecond": lambda traffic: pcap(framed(traffic), magic=0xA1B2C3D4),
    "big_endian": lambda traffic: pcap(framed(traffic), order=">"),
    "big_endian_microsecond": lambda traffic: pcap(framed(traffic), order=">", magic=0xA1B2C3D4),
    "long_record_headers": lambda traffic: pcap(framed(traffic), magic=0xA1B2CD34),
    "concatenated": lambda traffic: plain(halves(traffic)[0]) + pcap(framed(halves(traffic)[1]), order=">"),
    "pcapng": lambda traffic: Pcapng().file(framed(traffic)),
    "pcapng_big_endian": lambda traffic: Pcapng(">").file(framed(traffic)),
    "pcapng_interfaces": pcapng_of_many_interfaces,
    "other_traffic": among_other_traffic,
}
for name, (link, framing) in FRAMINGS.items():
    CONTENTS[name] = lambda traffic, link=link, framing=framing: pcap(framed(traffic, framing), link)
for name, compress in COMPRESSORS.items():
    CONTENTS[name] = lambda traffic, compress=compress: compress(plain(traffic))
    CONTENTS[f"{name}_members"] = lambda traffic, compress=compress: in_members(compress, plain(traffic))


def saved(folder, data, name="traffic.dat"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    return path


def rotated(traffic, folder):
    size = -(-len(traffic) // 12)
    parts = [traffic[start : start + size] for start in range(0, len(traffic), size)]
    return sorted(saved(folder, plain(part), f"x.pcap{number or ''}") for number, part in enumerate(parts))


def file_per_flow(traffic, folder):
    flows = list(dict.fromkeys(flow for _, flow, _ in traffic))
    shares = [[each for each in traffic if each[1] == flow] for flow in flows]
    return [saved(folder, plain(share), f"line{number}.pcap") for number, share in enumerate(shares)][::-1]


def nested_folder(traffic, folder):
    early, late = halves(traffic)
    saved(folder, COMPRESSORS["gzip"](CONTENTS["pcapng"](early)), "z/deep/early.gz")
    saved(folder, plain(late), "late.pcap")
    saved(folder, b"hidden", ".DS_Store")
    return [folder]


def pattern(traffic, folder):
    rotated(traffic, folder)
    saved(folder, b"notes", "README")
    return [folder / "x.pcap*"]


def given_twice(traffic, folder):
    path = saved(folder, plain(traffic))
    (folder / "link").symlink_to(path)
    return [path, folder / "link", path]


def tool(*command, **options):
    """What one of Wireshark's or tcpdump's commands prints."""
    if shutil.which(command[0]) is None:
        pytest.skip(f"{command[0]} is not installed")
    return subprocess.run(list(map(str, command)), check=True, capture_output=True, **options).stdout


def by_editcap(*options):
    def form(traffic, folder):
        (folder / "out").mkdir()
        tool("editcap", *options, saved(folder, plain(traffic)), folder / "out" / "edited")
        return [folder / "out"]

    return form


def by_mergecap(traffic, folder):
    early, late = halves(traffic)
    files = (
        saved(folder, CONTENTS["linux_cooked"](late), "b"),
        saved(folder, CONTENTS["microsecond"](early), "a"),
    )
    tool("mergecap", "-w", folder / "merged", *files)
    return [folder / "merged"]


def by_tcpdump(traffic, folder):
    return [saved(folder, tool("tcpdump", "-r", "-", "-w", "-", "udp", input=among_other_traffic(traffic)))]


FORMS = {
    name: lambda traffic, folder, content=content: [saved(folder, content(traffic))]
    for name, content in CONTENTS.items()
} | {
    "rotated": rotated,
    "rotated_backwards": lambda traffic, folder: rotated(traffic, folder)[::-1],
    "file_per_flow": file_per_flow,
    "folder": nested_folder,
    "pattern": pattern,
    "given_twice": given_twice,
    "editcap_pcapng": by_editcap("-F", "pcapng", "-a", "2:a comment"),
    "editcap_microsecond": by_editcap("-F", "pcap"),
    "editcap_long_record_headers": by_editcap("-F", "modpcap"),
    "editcap_split": by_editcap("-c", "17"),
    "editcap_raw_ip": by_editcap("-C", "14", "-L", "-T", "rawip"),
    "mergecap": by_mergecap,
    "tcpdump": by_tcpdump,
}
