"""A compacted day has the same rows in fewer files, and can still be continued."""

import itertools
import json
import shutil
import threading
from contextlib import closing
from datetime import date

import pytest

import lynxbook
from lynxbook import LynxbookError, open_dataset
from rebuild.dataset import rewrite
from rebuild.dataset.store import Day, Store, with_checksum
from rebuild.dataset.writer import DayWriter
from rebuild.live import compaction, listener
from rebuild.live.writer import LiveWriter
from tests.books import command, queues, shrink
from tests.network import private_network, wait_until
from tests.rebuild.live.venue import DATE, Stage, manifest, rows, simulated, tables
from tests.tables import as_first_release

DAY = simulated()[:900]
STOPS = (200, 400, 600)
OPTIONS = {"tables": "orders,trades,constraints,snapshots", "every": "10m"}


def publishing(stage, stops, start=0):
    for stop in stops:
        stage.play(DAY[start:stop])
        stage.until(lambda status, stop=stop: status.messages and manifest(stage.out)["messages"] == stop)
        start = stop


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    """A day that was published in several steps, and then stopped."""
    with (
        private_network(),
        Stage(tmp_path_factory.mktemp("stopped")) as stage,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(listener, "STATUS_NS", 20_000_000)
        stage.venue()
        stage.listen(publish_every="1ms", **OPTIONS)
        stage.play(DAY[:100])
        wait_until(lambda: any(stage.out.glob("_manifests/*/*/*")))
        publishing(stage, STOPS, 100)
        stage.stop()
    assert manifest(stage.out)["live"]["tables_before_closing"] != manifest(stage.out)["tables"]
    return stage.out


@pytest.fixture
def out(stopped, tmp_path):
    return shutil.copytree(stopped, tmp_path / "live")


def files(out):
    return sorted(path.relative_to(out).parts[0] for path in out.glob("*/*/*/*"))


def read(out):
    data = open_dataset(out)
    return {name: data.table(name) for name in manifest(out)["tables"] if name != "_checkpoints"}


def continued(stage):
    stage.venue("soup", lines=())
    stage.play(DAY)
    stage.listen("soup", lines=(), **OPTIONS)
    stage.until(lambda status: status.messages == len(DAY))
    stage.stop()
    assert lynxbook.check(stage.out) | {"days": None} == {"intact": True, "days": None, "unlisted": []}


def test_a_file_a_table_the_same_rows_and_the_same_books(stopped, out, monkeypatch):
    shrink(monkeypatch)
    monkeypatch.setattr(rewrite, "BATCH_ROWS", 53)
    held = open_dataset(out)
    held.manifest()
    assert "lynx 2026-01-15: compacted" in command("compact", out).stdout
    assert files(out) == sorted([*manifest(stopped)["tables"], "_checkpoints", "_journals", "_manifests"])
    assert read(out) == read(stopped)
    assert held.table("orders") == read(stopped)["orders"]
    assert len(manifest(out)["checkpoints"]) > 1
    new, old = open_dataset(out), open_dataset(stopped)
    for symbol, seq in itertools.product(set(old.table("orders")["symbol"].to_pylist()), (250, 450, 600)):
        assert queues(new.book(symbol, seq=seq)) == queues(old.book(symbol, seq=seq))
    assert command("compact", out).stdout == "lynx 2026-01-15: already compact\n"


def test_a_compacted_day_continues_without_the_rows_that_closed_it(stage, out, monkeypatch):
    with monkeypatch.context() as patch:
        shrink(patch)
        lynxbook.compact(out)
    continued(stage)
    assert tables(out, but=["anomalies"]) == tables(stage.converted(DAY, **OPTIONS), but=["anomalies"])


@pytest.mark.parametrize("then", ["read", "compacted", "continued"])
def test_a_column_that_older_files_lack_is_null(stage, stopped, out, then):
    as_first_release(out, without="synthetic")
    if then == "compacted":
        lynxbook.compact(out)
    elif then == "continued":
        continued(stage)
    orders = open_dataset(out).table("orders", ["seq", "synthetic", "order_id"]).to_pylist()
    assert [row["synthetic"] is None for row in orders] == [row["seq"] <= 600 for row in orders]
    assert len(tables(out)["orders"]) == len(orders) >= len(read(stopped)["orders"])  # of one schema


def test_a_kill_at_any_step_loses_nothing(stopped, out, tmp_path, monkeypatch):
    steps, copies = itertools.count(), []

    def copying(action):
        def act(store, *paths):
            if next(steps) % 4 == 0 or "manifest" in paths[0]:
                copies.append(shutil.copytree(out, tmp_path / f"killed-{len(copies)}"))
            action(store, *paths)

        return act

    with monkeypatch.context() as patch:
        for name in ("move", "delete"):
            patch.setattr(Store, name, copying(getattr(Store, name)))
        lynxbook.compact(out)
    expected = read(stopped)
    assert {"compacted" in manifest(copy)["live"] for copy in copies} == {False, True}
    for copy in copies:
        assert read(copy) == expected
        lynxbook.compact(copy)
        assert (files(copy), lynxbook.check(copy)["unlisted"]) == (files(out), [])


def test_a_day_that_is_being_written_or_is_damaged_is_left_alone(stopped, out):
    with DayWriter(Store(out), Day("lynx", date.fromisoformat(DATE)), {}):
        assert command("compact", out).stdout == "lynx 2026-01-15: being written\n"
    (path := max(out.glob("trades/*/*/*"))).write_bytes(path.read_bytes().replace(b"PAR1", b"PAR2", 1))
    assert str(path) in command("compact", out, status=1).stderr
    assert (files(out), manifest(out)) == (files(stopped), manifest(stopped))


@pytest.mark.parametrize("first_release", [False, True])
@pytest.mark.parametrize("spoil", [lambda data: b"", lambda data: data[:-9], lambda data: data + data])
def test_a_damaged_journal_is_found_before_it_is_replayed(out, spoil, first_release, caplog):
    if first_release:
        as_first_release(out)
    assert lynxbook.check(out)["intact"]
    (path := max(out.glob("_journals/*/*/*"))).write_bytes(spoil(path.read_bytes()))
    (damage,) = lynxbook.check(out)["days"][0]["damage"]
    assert str(path).startswith(damage["file"])
    with closing(reopened(out)) as writer:
        assert writer.resumed is None
    assert f"cannot be continued, because {damage['file']}" in caplog.text


def reopened(out):
    return LiveWriter(Store(out), Day("lynx", date.fromisoformat(DATE)), {}, {"prices": "decimal"}, False)


@pytest.mark.parametrize("folder", ["_journals", "_manifests"])
def test_a_day_whose_books_are_lost_is_set_aside_and_fetched_again(stage, stopped, out, folder):
    min(out.glob(f"{folder}/*/*/*")).write_bytes(b"")
    continued(stage)
    assert tables(out, but=["anomalies"]) == tables(stage.converted(DAY, **OPTIONS), but=["anomalies"])
    (kept,) = out.glob("_set_aside/*")
    assert rows(kept, "orders") == rows(stopped, "orders")
    assert folder == "_manifests" or read(kept) == read(stopped)


def test_a_finished_day_is_not_set_aside(out):
    (path,) = out.glob("_manifests/*/*/*")
    path.write_text(json.dumps(with_checksum(manifest(out) | {"complete": True})))
    shutil.rmtree(out / "_journals")
    with pytest.raises(LynxbookError, match=r"cannot be continued.*--overwrite"):
        reopened(out)
    assert not (out / "_set_aside").exists()


@pytest.mark.parametrize("compacted", [False, True])
def test_damaged_tables_are_written_again_from_the_journal(stage, out, compacted):
    if compacted:
        lynxbook.compact(out)
    min(out.glob("orders/*/*/*")).unlink()
    for table in ("trades", "snapshots"):
        max(out.glob(f"{table}/*/*/*")).write_bytes(b"PAR1")
    continued(stage)
    assert tables(out, but=["anomalies"]) == tables(stage.converted(DAY, **OPTIONS), but=["anomalies"])


def test_the_listener_compacts_a_day_when_its_session_ends(stage, out):
    stage.venue("soup", lines=())
    stage.play(DAY)
    stage.listen("soup", lines=(), **OPTIONS)
    stage.end()
    assert files(out) == sorted([*manifest(out)["tables"], "_journals", "_manifests"])
    assert tables(out, but=["anomalies"]) == tables(stage.converted(DAY, **OPTIONS), but=["anomalies"])


def test_the_next_day_compacts_the_last_without_waiting_for_it(stage, out, monkeypatch):
    allowed, compact_day = threading.Event(), compaction.compact_day
    assert lynxbook.check  # imported now, or its module would keep the patch
    monkeypatch.setattr(compaction, "compact_day", lambda *call: allowed.wait(60) and compact_day(*call))
    stage.venue()
    stage.listen(date="2026-01-16", **OPTIONS)
    stage.play(DAY[:100])
    stage.until_applied(100)
    allowed.set()
    stage.end()
    assert len(list(out.glob(f"orders/*/date={DATE}/*"))) == 1
    assert lynxbook.check(out)["intact"]


def test_other_prices_are_refused_before_any_traffic(stage, out):
    with pytest.raises(LynxbookError, match="has decimal prices"):
        stage.listen(date="2026-01-16", prices="float")
