"""Publishing, stopping, starting again, and what Python sees meanwhile."""

import csv
import gc
import os
import signal
import subprocess
import sys
import urllib.request
import weakref
from collections import Counter
from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pyarrow.csv
import pytest

import lynxbook
from itch.dialects.tradelogiq import LEVEL2
from itch.events import Messages
from itch.framing import qtp_packet
from itch.handler.config import HandlerConfig
from itch.handler.file_source import FileSource
from pcaps.base.errors import LynxbookError, UsageError
from pcaps.files.inputs import find_inputs
from rebuild.live import status
from rebuild.pipeline import Rebuilder
from tests.network import LINE_A, LINE_B, LOOPBACK, METRICS, RETRANSMIT, SNAPSHOT, send, wait_until
from tests.rebuild.live.venue import (
    DATE,
    described,
    final_books,
    manifest,
    rows,
    simulated,
    tables,
)

DAY = simulated()
LAST = len(DAY)
LINES = ["--line", LINE_A, "--line", LINE_B, "--interface", LOOPBACK]
LISTEN = ["listen", *LINES, "--venue", "lynx", "--date", DATE]


def start_command(stage, *options):
    command = [sys.executable, "-m", "lynxbook", *map(str, [*LISTEN, "-o", stage.out, *options])]
    process = stage.enter_context(
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    )
    stage.callback(process.kill)
    assert any("Listening on" in line for line in process.stderr)
    return process


def until_published(stage, messages):
    def published():
        return (
            any(stage.out.glob("_manifests/*/*/manifest.json"))
            and manifest(stage.out)["messages"] == messages
        )

    wait_until(published, stage.player.idle)


@pytest.mark.parametrize("server", ["retransmit", "snapshot"])
def test_after_kill_9_a_restart_continues_the_day(stage, server):
    stage.venue(server)
    process = start_command(stage, "--publish-every", "1ms")
    stage.play(DAY[:800])
    until_published(stage, 800)
    process.send_signal(signal.SIGSTOP)
    os.waitpid(process.pid, os.WUNTRACED)
    stage.play(DAY[800:1200])
    process.kill()
    process.wait()
    assert rows(stage.out, "orders") == rows(stage.converted(DAY[:800]), "orders")

    stage.listen(server)
    stage.play(DAY[1200:1300])
    stage.until_applied(1300)
    stage.play(DAY[1300:])
    stage.end()
    whole, gaps = stage.converted(DAY), rows(stage.out, "gaps")
    assert [(gap["first_seq"], gap["last_seq"], gap["recovered"]) for gap in gaps] == [
        (801, 1200, server == "retransmit")
    ]
    assert final_books(stage.out) == final_books(whole)
    kept = [
        trade["seq"]
        for trade in rows(whole, "trades")
        if server == "retransmit" or not 800 < trade["seq"] <= 1200
    ]
    assert [trade["seq"] for trade in rows(stage.out, "trades")] == kept
    if server == "retransmit":
        assert tables(stage.out, but=["gaps"]) == tables(whole, but=["gaps"])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_publishes_everything_and_exits_0(stage, number):
    stage.callback(signal.signal, number, signal.signal(number, signal.SIG_DFL))  # nohup's would be inherited
    stage.venue()
    process = start_command(stage, "--retransmit", RETRANSMIT, "--snapshot", SNAPSHOT)
    stage.play(DAY)
    assert any("Receiving lynx" in line for line in process.stderr)
    process.send_signal(number)
    assert f"{LAST:,} messages written" in process.communicate()[0]
    assert process.returncode == 0
    assert tables(stage.out) == tables(stage.converted(DAY))


def test_stopping_and_starting_leaves_no_trace_in_the_rows(stage):
    """Soup sends the day from its start each time, and each stop writes the rows that close a day."""
    options = {"tables": "default,levels", "every": "10m"}
    stage.venue("soup", lines=())
    for start, stop in ((0, 700), (700, 1500), (1500, LAST)):
        stage.play(DAY[start:stop])
        stage.listen("soup", lines=(), **options)
        stage.until(lambda status, stop=stop: status.messages == stop)
        day = stage.stop()
        assert tables(stage.out) == tables(stage.converted(DAY[:stop], **options))
    assert day.rows["orders"] == len(rows(stage.out, "orders"))


def test_what_was_not_published_is_removed_and_a_hole_is_listed(stage):
    stage.venue()
    stage.listen()
    stage.play(DAY[:500])
    stage.until_applied(500)
    stage.stop()
    part = next(stage.out.glob("orders/*/*/*"))
    part.with_name("part-00009-killed.parquet").write_bytes(b"moved in, and never listed")
    stage.play(DAY[500:600])
    stage.listen(gap_timeout="50ms")
    stage.play(DAY[600:])
    day = stage.end()
    (session,) = day.sessions
    assert (day.lost_messages, session["first_seq"], session["last_seq"]) == (100, 1, LAST)
    assert [(line["messages"], line["lost"]) for line in session["lines"]] == [(LAST - 100, 0)] * 2
    assert [(gap["first_seq"], gap["last_seq"]) for gap in rows(stage.out, "gaps")] == [(501, 600)]
    assert all(row["stale"] == (row["seq"] > 600) for row in rows(stage.out, "orders"))


@pytest.mark.parametrize(
    ("spoil", "options", "error"),
    [
        (lambda stage: None, {"prices": "float"}, r"other options \(prices: decimal\)"),
        (lambda stage: setattr(stage, "out", stage.converted(DAY[:9])), {}, "from `convert`"),
    ],
)
@pytest.mark.parametrize("heartbeats", [0, 2])
def test_a_day_that_cannot_be_continued_is_refused_at_once(stage, spoil, options, error, heartbeats):
    """And is left alone, unless it is overwritten."""
    stage.venue()
    stage.listen()
    stage.play(DAY[:100])
    stage.until_applied(100)
    stage.stop()
    spoil(stage)
    before = tables(stage.out)
    stage.listen(**options)
    for _ in range(heartbeats):
        stage.player.mark(stage.session)
    stage.play(DAY[100:200])
    with pytest.raises(LynxbookError, match=error):
        stage.until(lambda status: False)
    assert tables(stage.out) == before
    stage.listen(**options, overwrite=True, gap_timeout="50ms")
    stage.play(DAY[200:300])
    assert stage.end().messages == manifest(stage.out)["messages"] == 100


def test_a_second_writer_is_refused(stage, run):
    stage.venue()
    stage.listen()
    assert "Another lynxbook is writing lynx" in run(*LISTEN, "-o", stage.out, status=1).stderr
    stage.play(DAY[:100])
    stage.until_applied(100)
    with lynxbook.listen(stage.out, lines=str(LINE_A), interface=LOOPBACK, date=DATE, duration=60) as unnamed:
        stage.play(DAY[100:200])
        with pytest.raises(LynxbookError, match=f"Another lynxbook is writing lynx {DATE}"):
            unnamed.run()


def test_a_new_session_starts_clean_books(stage):
    second = simulated(seed=2)[:600]
    stage.venue()
    stage.listen(once=False)
    stage.play(DAY[:900])
    stage.player.end(stage.session)
    stage.until(lambda status: status.state == "ended")
    assert manifest(stage.out)["complete"]
    stage.session = stage.player.open("DAY2", LEVEL2)
    stage.play(second)
    stage.until(lambda status: status.messages == 1500)
    stage.stop()
    assert final_books(stage.out) == final_books(stage.converted(second))


def test_a_closed_days_books_are_freed_without_the_garbage_collector(stage, monkeypatch, request):
    alive = weakref.WeakSet()
    monkeypatch.setattr(Rebuilder, "prepare", lambda rebuilder, orders: alive.add(rebuilder))
    gc.disable()
    request.addfinalizer(gc.enable)
    stage.venue()
    stage.listen(once=False)
    stage.play(DAY[:300])
    stage.player.end(stage.session)
    stage.until(lambda status: status.state == "ended")
    stage.session = stage.player.open("DAY2", LEVEL2)
    stage.play(DAY[:300])
    stage.until(lambda status: status.messages == 600)
    assert len(alive) == 1


@pytest.mark.parametrize(("ended", "joined_at"), [(False, 0), (False, 200), (True, 0), (True, 400)])
def test_a_second_session_under_the_same_name_is_not_taken_for_repeats(stage, ended, joined_at):
    opening = LEVEL2.build("S", code="O", time=10**9)  # simulated days all open at the same time
    second = Messages.joined([Messages.of([opening], recv_ns=1), simulated(seed=2)[1:600]])
    stage.venue("retransmit")
    stage.listen()
    stage.play(DAY[:300])
    stage.until_applied(300)
    stage.end() if ended else stage.stop()
    stage.player.sessions.clear()
    stage.session = stage.player.open("DAY1", LEVEL2)
    stage.play(second[:joined_at])
    stage.listen("retransmit")
    stage.play(second[joined_at:])
    assert [session["last_seq"] for session in stage.end().sessions] == [300, 600]
    assert final_books(stage.out) == final_books(stage.converted(second))


def test_a_message_sent_late_at_night_is_of_the_morning_before(stage):
    morning = datetime.now(UTC) - timedelta(hours=17)
    time_ns = (morning.hour * 3600 + morning.minute * 60 + 1) * 10**9
    stage.venue("soup", lines=())
    stage.play(Messages.of([LEVEL2.build("S", code=code, time=time_ns) for code in "OS"], recv_ns=1))
    stage.listen("soup", lines=(), date=None)
    assert stage.end().date == morning.date()


def test_a_stray_that_comes_first_after_a_restart_starts_no_session(stage):
    stage.venue("retransmit")
    stage.listen("retransmit")
    stage.play(DAY[:500])
    stage.until_applied(500)
    stage.stop()
    stage.listen("retransmit", gap_timeout="2s")  # the stray is kept so long, as it may be a standby
    send([qtp_packet("OTHER", 1, [raw for _, _, raw in DAY[:9]])], LINE_A)
    stage.play(DAY[500:600])
    stage.until(lambda status: status.anomalies)  # once the day is complete, a stray is only logged
    stage.play(DAY[600:])
    assert stage.end().anomalies == {"stray_packet": 1}
    assert tables(stage.out, but=["anomalies"]) == tables(stage.converted(DAY), but=["anomalies"])


def start_with_small_disk(stage, folder, *options):
    """In a mount namespace of its own, with a small file system at `folder`."""
    folder.mkdir()
    script = 'mount -t tmpfs -o size=64k none "$0" && mountpoint -q "$0" || exit 99; exec "$@"'
    listen = [sys.executable, "-m", "lynxbook", *LISTEN, "-o", stage.out, "--duration", 60, *options]
    command = map(str, ["unshare", "-m", "sh", "-c", script, folder, *listen])
    process = stage.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
    stage.callback(process.kill)
    if not any("Listening on" in line for line in process.stderr) and process.wait() == 99:
        pytest.skip("cannot mount a small file system")
    return process


def test_a_full_disk_is_a_loud_failure(stage):
    stage.venue()
    process = start_with_small_disk(stage, stage.out, "--publish-every", "1ms")
    stage.play(DAY)
    complaint = process.stderr.read()
    assert process.wait() == 1
    assert f"{stage.out}: No space left on device" in complaint
    assert "Traceback" not in complaint


def test_a_full_recording_disk_is_an_alarm_and_the_day_goes_on(stage):
    stage.venue()
    process = start_with_small_disk(
        stage, stage.folder / "pcaps", "--record", stage.folder / "pcaps", "--once"
    )
    stage.play(DAY[:1500])
    assert any("No space left on device. Recording has stopped" in line for line in process.stderr)
    stage.play(DAY[1500:])
    stage.player.end(stage.session)
    assert "Recording" not in process.stderr.read()
    assert process.wait() == 0
    assert tables(stage.out) == tables(stage.converted(DAY))


def test_python_sees_the_rows_and_the_books_as_they_change(stage):
    stage.venue()
    batches = []
    with lynxbook.listen(stage.out, lines=str(LINE_A), interface=LOOPBACK, date=DATE, duration=60) as live:
        with pytest.raises(UsageError, match="no symbol RY"):
            live.book("RY")
        for start, stop in ((0, 400), (400, 800)):
            whole = stage.converted(DAY[:stop])
            stage.play(DAY[start:stop])
            for table, batch in live:
                batches += [batch] * (table == "orders")
                if sum(map(len, batches)) == len(rows(whole, "orders")):
                    break
            books = final_books(whole)
            assert {symbol: described(live.book(symbol.lower())) for symbol in books} == books != {}
        live.close()
        latest = {row["symbol"]: row for row in rows(stage.out, "midpoint", without=())}
        assert {symbol: live.midpoint(symbol) for symbol in latest} == latest != {}
    assert pa.Table.from_batches(batches).to_pylist() == rows(stage.out, "orders", without=())
    assert batches[0].schema.metadata == {b"venue": b"lynx", b"date": DATE.encode()}


def test_a_loop_that_is_left_and_begun_again_misses_no_batch(stage):
    stage.venue()
    seen = Counter()
    with lynxbook.listen(stage.out, lines=str(LINE_A), interface=LOOPBACK, date=DATE, once=True) as live:
        stage.play(DAY)
        stage.player.end(stage.session)
        while item := next(iter(live), None):
            seen[item[0]] += len(item[1])
    assert seen == +Counter(live.close().days[0].rows)


def test_ctrl_c_in_the_middle_of_a_batch_loses_nothing(stage, monkeypatch):
    handle = Rebuilder.handle
    stage.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler))

    def interrupted(rebuilder, event):
        signal.raise_signal(signal.SIGINT)
        handle(rebuilder, event)

    stage.venue()
    live = lynxbook.listen(stage.out, lines=str(LINE_A), interface=LOOPBACK, date=DATE, duration=60)
    stage.play(DAY[:300])
    with monkeypatch.context() as patch:
        patch.setattr(Rebuilder, "handle", interrupted)
        with pytest.raises(KeyboardInterrupt):
            next(iter(live))
    assert live.close().days[0].messages == manifest(stage.out)["messages"] == 300


def test_silence_and_loss_reach_the_log_and_the_metrics(stage, caplog, monkeypatch):
    monkeypatch.setattr(status, "SILENT_S", 0.05)
    stage.venue(lines=[LINE_A])
    stage.listen(metrics=str(METRICS))
    stage.play(DAY)
    stage.until(lambda status: status.messages == LAST and f"Line {LINE_B} has been silent" in caplog.text)

    def scraped():
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{METRICS}") as page:
            return page.read().decode().splitlines()

    wait_until(lambda: f"lynxbook_messages_total {LAST}.0" in scraped())
    assert {
        f'lynxbook_line_lost_messages{{line="{LINE_A}"}} 0.0',
        f'lynxbook_line_lost_messages{{line="{LINE_B}"}} {LAST}.0',
        f'lynxbook_line_kernel_drops_total{{line="{LINE_A}"}} 0.0',
        'lynxbook_state{state="in sequence"} 1.0',
    } <= set(scraped())


@pytest.mark.parametrize("way", ["pushed", "growing file", "pipe"])
def test_quotes_that_arrive_while_it_runs_tag_the_orders(stage, way):
    day = lynxbook.simulate(stage.folder / "day", size=600)
    news = FileSource(find_inputs([day.capture]), HandlerConfig())
    feed = Messages.joined([event for _, event in news if isinstance(event, Messages)])
    nbbo, pushed = stage.folder / "nbbo.csv", lynxbook.PushedQuotes()
    header, *lines = day.nbbo.read_text().splitlines(keepends=True)
    os.mkfifo(nbbo) if way == "pipe" else nbbo.write_text(header)
    stage.venue()
    stage.listen(**{"quotes": pushed} if way == "pushed" else {"nbbo": nbbo})
    times_ns = (
        pyarrow.csv.read_csv(day.nbbo)["ts"].cast(pa.timestamp("ns", "UTC")).cast(pa.int64()).to_pylist()
    )
    with open(nbbo, "a") as file:
        file.writelines([header] * (way == "pipe") + lines)
    for row, time_ns in zip(csv.DictReader([header, *lines]), times_ns, strict=True):
        pushed.push(row["symbol"], row["bid"] or None, row["ask"] or None, time_ns)
    source = stage.listener._quotes
    wait_until(lambda: way == "pushed" or (source.span and source.span[1] == times_ns[-1]))
    stage.play(feed)
    stage.end()
    assert tables(stage.out) == tables(stage.converted(feed, nbbo=day.nbbo))
    assert {"at_cap", "none"} <= {row["display_tag"] for row in rows(stage.out, "orders")}
