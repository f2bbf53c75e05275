"""A simulated venue and a listener on a private network, and what `convert` makes of the same messages."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache
from math import inf
from unittest.mock import patch

import pyarrow as pa
import pyarrow.parquet as pq

import lynxbook
from itch.events import Messages
from itch.framing import length_prefixed
from itch.sequencing.stream import Stream
from itch.venues import VENUES
from lynxbook.replay.player import Player
from lynxbook.replay.sender import Faults
from lynxbook.sim.catalogue import random_day
from rebuild.book.order_book import OrderBook
from tests import traffic
from tests.network import LINE_A, LINE_B, LOOPBACK, RETRANSMIT, SNAPSHOT, SOUP, wait_until

DATE = "2026-01-15"
SERVERS = {"retransmit": RETRANSMIT, "snapshot": SNAPSHOT, "soup": SOUP}


@cache
def simulated(seed=1):
    """Most of a Lynx day: orders still rest at its end."""
    feed = random_day("lynx", seed=seed, size=2000).publisher.feed
    messages = Messages.of(feed.messages)
    messages.index["recv_ns"] = feed.times_ns
    return messages[: len(messages) * 9 // 10]


@cache
def nasdaq_day():
    messages = Messages.of(traffic.random_day(VENUES["nasdaq"].dialect, 1, 1500, untidy=False)[:1400])
    messages.index["recv_ns"] = messages.index["seq"] // 5
    return messages


def manifest(out):
    return json.loads(next(out.glob("_manifests/*/*/manifest.json")).read_text())


def rows(out, table, without=("ts_recv_ns",)):
    """The rows of every file that a reader would find, listed or not."""
    files = sorted(out.glob(f"{table}/*/*/*.parquet"))
    assert files
    whole = pa.concat_tables(pq.ParquetFile(file).read() for file in files)
    return whole.select([name for name in whole.column_names if name not in without]).to_pylist()


def tables(out, but=(), without=("ts_recv_ns",)):
    return {name: rows(out, name, without) for name in manifest(out)["tables"] if name not in but}


def described(book):
    sides = (book.bids, book.asks, book.odd_lot_bids, book.odd_lot_asks)
    return [
        [(level.price, [(o.order_id, o.shares, o.broker) for o in level.orders]) for level in side]
        for side in sides
    ]


def final_books(out):
    """The books from replaying `orders`, which must never refer to an order that it has not added."""
    books = {}
    for row in rows(out, "orders"):
        books.setdefault(row["symbol"], OrderBook()).apply(row)
    assert not any(book.anomalies for book in books.values())
    return {symbol: described(book) for symbol, book in books.items() if len(book)}


class Stage(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.out, self.venue_name = folder, folder / "live", "lynx"

    def converted(self, messages, **options):
        (self.folder / "day.itch").write_bytes(length_prefixed([raw for _, _, raw in messages]))
        return self.converted_file(self.folder / "day.itch", self.venue_name, **options)

    def converted_file(self, source, venue, **options):
        out = self.folder / "converted"
        options |= {"venue": venue, "date": DATE, "overwrite": True}
        with patch.object(Stream, "has_ended", True):  # part of a day is an early end only to `convert`
            lynxbook.convert(source, out, **options)
        return out

    def venue(self, *servers, lines=(LINE_A, LINE_B), credentials=None, **faults):
        addresses = {"soup_feed" if server == "soup" else server: SERVERS[server] for server in servers}
        self.player = self.enter_context(
            Player(
                lines,
                interface=LOOPBACK,
                speed=inf,
                credentials=credentials,
                faults=Faults(**faults),
                **addresses,
            )
        )
        self.session = self.player.open("DAY1", VENUES[self.venue_name].dialect)

    def play(self, messages):
        """No heartbeat goes first, as one would if a slow machine had taken a second to get here."""
        if self.session.next_sequence > 1:
            self.player._last_sent_ns[self.session.name] = time.monotonic_ns()
        self.player.play(self.session, messages)

    def listen(self, *servers, lines=(LINE_A, LINE_B), **options):
        """Listens on a thread. The gap timeout is long, so that a loaded machine cannot reach it."""
        defaults = {"venue": self.venue_name, "date": DATE, "once": True, "gap_timeout": "120s"}
        defaults |= {server: str(SERVERS[server]) for server in servers}
        lines = [str(line) for line in lines]
        self.listener = lynxbook.listen(self.out, lines=lines, interfaces=[LOOPBACK], **defaults | options)
        self.running = self.enter_context(ThreadPoolExecutor(1)).submit(self.listener.run)
        self.callback(self.listener.stop)

    def until(self, condition):
        """Serves the listener until its status meets the condition."""
        wait_until(
            lambda: (self.running.done() and self.running.result()) or condition(self.listener.status),
            self.player.idle,
        )

    def until_applied(self, seq):
        self.player.mark(self.session)
        self.until(lambda status: status.next_sequence > seq and status.state == "in sequence")

    def stop(self):
        self.listener.stop()
        return self.running.result().days[0]

    def end(self):
        self.player.end(self.session)
        wait_until(self.running.done, self.player.idle)
        return self.running.result().days[0]
