"""Days with wrong times, auctions, halts and second sessions, and files that only look like a feed."""

import json
import resource
import struct
from datetime import date

import pytest

import lynxbook
from itch.clock import DAY_NS, HOUR_NS, MINUTE_NS, SECOND_NS, midnight_ns
from itch.dialects.nasdaq import TOTALVIEW
from itch.dialects.tradelogiq import LEVEL2
from itch.framing import length_prefixed, qtp_packet
from itch.handler.handler import FeedHandler
from rebuild.dataset.reader import one_day
from rebuild.report.halts import halts
from tests.books import command, scripted, shrink, view
from tests.pcaps.forms import behind, framed, pcap
from tests.tables import manifest, rows, table, tuples
from tests.traffic import DATE, LINE_A, START_NS, STEP_NS, build, on_line, random_day, write_capture

OPEN_NS = 9 * HOUR_NS + 30 * MINUTE_NS
MIDNIGHT_NS = midnight_ns(DATE, "America/New_York")


def nasdaq(*steps):
    """A whole day, with each (seconds after 09:30, type, fields) in it."""
    usual = {"instrument": 1, "symbol": "AAA", "side": "B", "shares": 100, "price": 100_000}
    steps = [(0, "S", {"code": "O"}), (0, "R", {}), *steps, (steps[-1][0], "S", {"code": "C"})]
    return [
        build(
            TOTALVIEW, type, time=(OPEN_NS + seconds * SECOND_NS) % DAY_NS,
            **usual | {"instrument": int(type != "S")} | fields,
        )
        for seconds, type, fields in steps
    ]  # fmt: skip


def converted(folder, messages, name="01152026.itch", status=0):
    (folder / name).write_bytes(length_prefixed(messages))
    command("convert", folder / name, "-o", folder / "out", "--strict", status=status)
    return folder / "out"


def lobster(out):
    command("export", "lobster", out, "--symbol", "AAA", "-o", out / "lobster")
    (path,) = (out / "lobster").glob("*message*")
    return [tuple(map(int, line.split(",")[1:5])) for line in path.read_text().splitlines()]


def restamped(dialect, raw, error_ns):
    offset, size, _ = dialect.layout_of(raw).role("time")
    return raw[:offset] + (dialect.parse(raw)["time"] + error_ns).to_bytes(size) + raw[offset + size :]


@pytest.mark.parametrize("error_ns", [HOUR_NS, -HOUR_NS])
@pytest.mark.parametrize("index", [0, 300, 599])
def test_a_wrong_time_spoils_no_other_row(tmp_path, monkeypatch, index, error_ns):
    shrink(monkeypatch)
    day = random_day(LEVEL2, 3, 600, untidy=False)
    wrong = [*day[:index], restamped(LEVEL2, day[index], error_ns), *day[index + 1 :]]
    found = []
    for name, messages in (("right", day), ("wrong", wrong)):
        out, capture = tmp_path / name, write_capture(tmp_path / f"{name}.pcap", on_line(messages))
        (summary,) = lynxbook.convert(capture, out, every="100ms").days
        at = midnight_ns(DATE, "UTC") + START_NS + 450 * STEP_NS
        kept = {
            name: [row for row in table(out, name).to_pylist() if row["seq"] != index + 1]
            for name in ("orders", "trades", "bbo")
        }
        snapshots = [row for row in rows(out, "snapshots", "seq", "price", "shares") if 1 < row[0] < 300]
        book = view(out, "--symbol", "AAA", "--at", at)
        # A trade whose time is lost may join its neighbour's Match Event, and later ones are numbered on.
        for row in (*kept["trades"], book["midpoint"]["last_match"]):
            del row["match_event"]
        found.append((kept, snapshots, book))
    assert found[0] == found[1]
    assert (summary.anomalies["bad_time"], summary.intact) == (1, False)
    assert summary.last_event_ns - summary.first_event_ns < SECOND_NS


def test_a_day_that_runs_past_midnight(tmp_path):
    before_midnight = (DAY_NS - OPEN_NS) // SECOND_NS - 60
    out = converted(
        tmp_path, nasdaq((before_midnight, "A", {"order": 1}), (before_midnight + 120, "A", {"order": 2}))
    )
    assert rows(out, "orders", "ts_event_ns") == [(MIDNIGHT_NS + DAY_NS + n * MINUTE_NS,) for n in (-1, 1)]
    (session,) = lynxbook.inspect(tmp_path / "01152026.itch")["sessions"]
    assert session["last_event_ns"] == MIDNIGHT_NS + DAY_NS + MINUTE_NS
    for at, shares in (("23:59:30", 100), ("00:00:30", 100), ("00:01", 200), ("2026-01-16T00:01", 200)):
        assert view(out, "--symbol", "AAA", "--at", at)["bids"][0]["shares"] == shares


@pytest.mark.parametrize("error_ns", [-56 * 365 * DAY_NS, -DAY_NS, 400 * DAY_NS])
def test_a_wrong_first_capture_time_does_not_date_the_day(tmp_path, error_ns):
    (time_ns, *first), *rest = on_line(random_day(LEVEL2, 1, 60))
    (tmp_path / "x").write_bytes(pcap(framed([(time_ns + error_ns, *first), *rest])))
    assert [session["date"] for session in lynxbook.inspect(tmp_path / "x")["sessions"]] == [str(DATE)]


def test_a_date_that_the_clock_contradicts_is_warned_of(tmp_path):
    capture = write_capture(tmp_path / "x", on_line(random_day(LEVEL2, 1, 60)))
    (day,) = lynxbook.convert(capture, tmp_path / "out", date="2026-01-14").days
    assert "--date 2026-01-14 is used, though the capture's clock says 2026-01-15." in day.warnings


def test_a_file_that_starts_again_starts_clean_books(tmp_path):
    first = nasdaq((1, "A", {"order": 1}), (2, "P", {"match": 1}), (3, "H", {"state": "H"}))
    second = [
        restamped(TOTALVIEW, raw, MINUTE_NS) for raw in nasdaq((1, "A", {"order": 2}), (2, "B", {"match": 1}))
    ]
    out = converted(tmp_path, first + second, status=3)
    assert rows(out, "anomalies", "kind") == [("second_start",)]
    assert rows(out, "orders", "action", "order_id", "synthetic") == [
        ("add", 1, False),
        ("delete", 1, True),
        ("add", 2, False),
    ]
    assert len(lynxbook.open_dataset(out).trades()) == 1
    assert [row[2] for row in lobster(out) if row[0] == 7] == [0, 0]  # halted, and then no longer


@pytest.mark.parametrize("first_release", [False, True])
def test_nothing_of_a_session_reaches_the_next(tmp_path, first_release):
    trade = {"match": 1, "midpoint_book": 1, "shares": 500}
    first = on_line(scripted((1, "P", trade)), session="LYNX1")
    second = scripted(
        (1, "A", {"order": 1}), (2, "B", {"match": 1}), (3, "P", trade | {"match": 2, "shares": 200})
    )
    second = [restamped(LEVEL2, raw, MINUTE_NS) for raw in second]
    later = [(time_ns + MINUTE_NS, *rest) for time_ns, *rest in on_line(second, session="LYNX2")]
    out = tmp_path / "out"
    lynxbook.convert(write_capture(tmp_path / "x", first, later), out)
    matches = [
        row[1:] for row in rows(out, "midpoint", "cause", "shares", "cumulative_shares") if row[0] != "state"
    ]
    assert matches == [(500, 500), (200, 200)]
    day = one_day(str(out), None, None)
    if first_release:
        del day.manifest["session_starts_ns"]
    assert day.session_starts_ns == [midnight_ns(DATE, "UTC") + START_NS + MINUTE_NS]
    assert tuples(lynxbook.open_dataset(out).trades(), "match_id", "shares") == [(1, 500), (2, 200)]
    assert view(out, "--symbol", "AAA", "--at", "10:01:01")["midpoint"]["cumulative_shares"] == 0


def test_two_symbols_on_one_instrument_get_a_book_each(tmp_path):
    steps = (
        (1, "A", {"order": 1}),
        (2, "A", {"order": 2, "symbol": "BBB", "price": 500_000}),
        (3, "E", {"order": 2}),
    )
    out = converted(tmp_path, nasdaq(*steps), status=3)
    assert rows(out, "anomalies", "kind", "symbol", "seq") == [("symbol_conflict", "BBB", 4)]
    assert rows(out, "bbo", "symbol", "bid_price") == [("AAA", 100_000), ("BBB", 500_000), ("BBB", None)]
    assert rows(out, "trades", "symbol") == [("BBB",)]


def test_notices_of_ipos_share_instrument_0_in_peace(tmp_path):
    out = converted(
        tmp_path, nasdaq(*((1, "K", {"instrument": 0, "symbol": name}) for name in ("NEW", "NEWER")))
    )
    assert manifest(out)["anomalies"] == {}


def test_an_auction_has_no_aggressor_and_its_shares_count_once(tmp_path):
    out = converted(
        tmp_path,
        nasdaq(
            (1, "A", {"order": 1}),
            (2, "C", {"order": 1, "shares": 50, "printable": "N", "price": 99_900}),
            (2, "Q", {"shares": 50, "price": 99_900}),
            (3, "C", {"order": 1, "shares": 20, "printable": "Y", "price": 99_800}),
            (4, "Q", {"shares": 0, "price": 0}),
        ),
    )
    assert rows(out, "trades", "price", "shares", "aggressor", "printable") == [
        (99_900, 50, None, False),
        (99_900, 50, None, True),
        (99_800, 20, "sell", True),
        (None, 0, None, False),
    ]
    assert lobster(out) == [(1, 1, 100, 100_000), (2, 1, 50, 100_000), (6, 0, 50, 99_900), (4, 1, 20, 99_800)]


def test_an_operational_halt_of_this_market_is_a_halt(tmp_path):
    out = converted(
        tmp_path,
        nasdaq(
            (1, "h", {"market": "B", "action": "H"}),
            (2, "h", {"market": "Q", "action": "H"}),
            (3, "H", {"state": "T"}),
            (4, "h", {"market": "Q", "action": "T"}),
        ),
    )
    halted = [view(out, "--symbol", "AAA", "--at", f"09:30:0{n}")["halted"] for n in range(1, 5)]
    assert halted == [False, True, True, False]
    assert lobster(out) == [(7, 0, 0, -1), (7, 0, 0, 1)]
    halt = {"symbol": "AAA", "from": "09:30:02", "until": "09:30:04", "reason": "operational"}
    assert halts(one_day(str(out), None, None), []) == {"count": 1, "listed": [halt]}


def test_a_midpoint_flag_that_is_no_flag_is_an_anomaly(tmp_path):
    day = scripted(*((1, "P", {"midpoint_book": value}) for value in (0, 1, 2, 70_000)))
    (summary,) = lynxbook.convert(write_capture(tmp_path / "x", on_line(day)), tmp_path / "out").days
    assert (summary.anomalies, summary.intact) == ({"unknown_flag": 2}, True)
    expected = [("visible", None), ("midpoint", "midpoint_book=1"), ("visible", None), ("visible", None)]
    assert rows(tmp_path / "out", "trades", "book", "conditions") == expected


@pytest.mark.parametrize(
    ("name", "venue"),
    [
        ("S030220-v50-bx.txt", "bx"),
        ("20200302.BX_ITCH_50", "bx"),
        ("S030220-v50-psx.txt", "psx"),
        ("20200302.PSX_ITCH_50", "psx"),
        ("S030220-v50.txt", "nasdaq"),
    ],
)
def test_nasdaqs_own_file_names(tmp_path, name, venue):
    out = converted(tmp_path, nasdaq((1, "A", {"order": 1})), name)
    assert lynxbook.open_dataset(out).days == [(venue, date(2020, 3, 2))]
    assert not any("assumed" in warning for warning in manifest(out)["warnings"])


def test_what_cannot_be_read_is_named_beside_a_feed_and_without_one(tmp_path):
    feed = on_line(random_day(LEVEL2, 1, 20))
    encrypted = framed(feed[:2], behind(bytes(12) + b"\x88\xe5"))
    other = [(feed[0][0], LINE_A._replace(destination=LINE_A.source), qtp_packet("X", 1, [b"E" + bytes(55)]))]
    (tmp_path / "both").write_bytes(pcap(encrypted + framed(other + feed)))
    (tmp_path / "none").write_bytes(pcap(encrypted + framed(other)))
    for name, status in (("both", 0), ("none", 1)):
        said = command("convert", tmp_path / name, "-o", tmp_path / "out", status=status).stderr
        assert "EtherType 0x88E5 (MACsec)" in said
        assert "2 packets" in said
        assert "an unknown feed (its messages include E of 56 bytes), which is not read" in said
    found = json.loads(command("inspect", tmp_path / "both", "--json").stdout)["ethertypes"]
    assert [(each["ethertype"], each["packets"]) for each in found] == [(0x88E5, 2)]


def test_erf_is_refused_with_the_way_to_convert_it(tmp_path):
    frames = [frame for _, frame in framed(on_line(random_day(LEVEL2, 1, 20)))]
    records = [struct.pack(">8xBBHHH2x", 2, 4, 18 + len(frame), 0, len(frame)) + frame for frame in frames]
    (tmp_path / "day").write_bytes(b"".join(records))
    said = command("convert", tmp_path / "day", "-o", tmp_path / "out", status=1).stderr
    assert "Endace ERF" in said
    assert "editcap -F nsecpcap -T ether" in said


def test_a_flood_of_flows_is_refused_before_any_is_examined(tmp_path, monkeypatch):
    time_ns, _, payload = on_line(random_day(LEVEL2, 1, 20))[-2]
    content = pcap(framed([(time_ns, LINE_A, payload)]))
    header, record, source_at = content[:24], content[24:], 16 + 14 + 12
    records = (record[:source_at] + n.to_bytes(4) + record[source_at + 4 :] for n in range(65_537))
    (tmp_path / "x").write_bytes(header + b"".join(records))
    monkeypatch.delattr(FeedHandler, "receive")
    said = command("convert", tmp_path / "x", "-o", tmp_path / "out", status=1).stderr
    assert "more than 65,536 pairs of flow and session" in said


def test_too_little_address_space_is_an_error_and_no_traceback(run, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (400 << 20, 400 << 20))

    capture = write_capture(tmp_path / "x", on_line(random_day(LEVEL2, 1, 20)))
    done = run("convert", capture, "-o", tmp_path / "out", status=1, preexec_fn=limit)
    assert "`ulimit -v` allows 400 MiB" in done.stderr


def test_worker_processes_fit_in_the_address_space_that_the_docs_ask_for(run, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (900 << 20, 900 << 20))

    packets = on_line(random_day(LEVEL2, 1, 20))
    days = [[(time_ns + day * DAY_NS, *rest) for time_ns, *rest in packets] for day in (0, 1)]
    captures = [write_capture(tmp_path / f"x{number}", day) for number, day in enumerate(days)]
    assert "2 written" in run("convert", *captures, "-j", 2, "-o", tmp_path / "out", preexec_fn=limit).stdout
