"""The verdict, the aligned times and `held_back`, as a user gets them."""

import json

import pytest

import lynxbook
from itch.framing import length_prefixed
from tests.books import command
from tests.rebuild.lynx.scenes import DAY, MS, OPEN_NS, trusted


@pytest.fixture
def converted(tmp_path):
    """A bid follows the cap up at 30 ms, trades ahead of it, and is amended. Quotes are 3 ms late."""
    scene = trusted(late_ms=3).nbbo(10.00, 10.03).wait().add(1, "B", 10.01).nbbo(10.01, 10.04).move(1, 10.02)
    scene.wait().trade(1, 10.04).wait().move(1, 10.02, new_order=2).wait().trade(2).wait().add(3, "B", 9.00)
    scene.nbbo(10.01, 10.09).wait().send("S", code="C")
    (feed := tmp_path / "day.itch").write_bytes(length_prefixed(scene.messages))
    lines = [
        f"{time_ns},{symbol},{bid / 10_000},{ask / 10_000}\n" for time_ns, symbol, bid, ask in scene.quotes
    ]
    (nbbo := tmp_path / "nbbo.csv").write_text("".join(["ts,symbol,bid,ask\n", *lines]))

    def convert(*options):
        day = "--venue", "lynx", "--date", DAY
        return command("convert", feed, "-o", tmp_path / "out", *day, "--nbbo", nbbo, *options)

    return convert, tmp_path / "out"


def test_the_verdict_is_in_the_summary_and_the_manifest(converted):
    convert, out = converted
    assert "Its quotes are 3 ms late." in convert().stdout
    skipped = convert("--nbbo-align", "on")  # which is the default
    assert "Its quotes are 3 ms late." in skipped.stdout
    assert lynxbook.open_dataset(out).manifest()["nbbo"]["offset_ns"] == 3 * MS

    assert "was not aligned" in convert("--nbbo-align", "off", "--overwrite").stderr
    quotes = lynxbook.open_dataset(out).table("nbbo").to_pydict()
    assert quotes["aligned_ns"] == quotes["ts_event_ns"]
    assert not any(quotes["trusted"])


def test_held_back_is_true_or_false_only_with_proof(converted):
    convert, out = converted
    convert()
    orders = lynxbook.open_dataset(out).orders(symbols="RY").to_pydict()
    assert orders["display_tag"] == ["at_cap", "at_cap", "constrained", "at_cap", "at_cap", "none"]
    assert orders["held_back"] == [True, True, True, None, False, False]


def test_book_uses_the_aligned_times(converted):
    convert, out = converted
    convert()

    def book(ms):
        view = json.loads(command("book", out, "-s", "RY", "--at", f"9:30:00.{ms:03}", "--json").stdout)
        return view["nbbo"]["ts_event_ns"] - OPEN_NS, view["bids"][0]["display_tag"]

    assert [book(ms) for ms in (29, 31, 81)] == [(10 * MS, "at_cap"), (30 * MS, "at_cap"), (80 * MS, "none")]
