"""The report's figures, against the models' truth and against the same questions asked in SQL."""

import re
import shutil
from collections import Counter
from contextlib import chdir
from pathlib import Path

import duckdb
import numpy as np
import pytest

import lynxbook
from lynxbook.sim.capture import write_capture
from pcaps.base.errors import LimitError, LynxbookError, UsageError
from rebuild.dataset.reader import one_day
from rebuild.report.page import gather
from rebuild.report.timeline import Cover, Timeline
from tests.lynxbook.sim.scenes import MATCH, buy, do, nbbo, play, sell
from tests.rebuild.sql.days import add, answer, close, dataset, execute, hidden

TORONTO_MS = -5 * 3_600_000


@pytest.fixture(scope="module")
def report(market):
    assert len(one_day(market.books, "lynx", None).table("orders").groups) > 5
    return gather(market.books)


def of_venue(report, venue):
    return next(day for day in report["days"] if day["venue"] == venue)


def truth(market, venue, query):
    """Each truth table goes by its name, and `standing` is the published trades after their corrections."""
    folder = market.days[venue].truth
    with duckdb.connect() as sql:
        for path in folder.iterdir():
            sql.execute(f"CREATE VIEW {path.stem} AS FROM '{path}'")
        sql.execute("""
            CREATE VIEW standing AS
            SELECT t.* REPLACE (coalesce(c.price, t.price) AS price, coalesce(c.shares, t.shares) AS shares),
                   c.action
            FROM trades t LEFT JOIN (
                FROM corrections QUALIFY row_number() OVER (PARTITION BY match_id ORDER BY seq DESC) = 1
            ) c USING (match_id)
            WHERE t.match_id IS NOT NULL AND c.action IS DISTINCT FROM 'bust'""")
        return sql.execute(query).fetchall()


def edges_ns(timeline):
    start_ns, width_ns = round(timeline["start_ms"] - TORONTO_MS) * 10**6, round(timeline["width_ms"] * 10**6)
    return start_ns + np.arange(timeline["columns"] + 1) * width_ns


@pytest.mark.parametrize("venue", ["lynx", "omega", "nasdaq-canada", "matchnow"])
def test_volume_is_the_models_after_corrections(market, report, venue):
    day = of_venue(report, venue)
    rows = truth(market, venue, "SELECT ts_event_ns, shares, price::DOUBLE, symbol FROM standing")
    assert truth(market, venue, "SELECT count(*) FROM corrections") > [(0,)]
    times_ns, shares, prices, symbols = zip(*rows, strict=True)
    totals = day["totals"]
    assert (totals["trades"], totals["shares"], totals["symbols"]) == (
        len(rows),
        sum(shares),
        len(set(symbols)),
    )
    assert totals["dollars"] == pytest.approx(np.dot(shares, prices))
    columns = np.searchsorted(edges_ns(day["activity"]["timeline"]), times_ns, "right") - 1
    by_time = sum(day["activity"]["shares"].values())
    assert by_time.tolist() == np.bincount(columns, shares, len(by_time)).tolist()


def test_midpoint_share_by_symbol(market, report):
    listed = of_venue(report, "lynx")["listed"]
    query = """SELECT symbol, sum(shares), sum(if(book = 'midpoint', shares, 0)) FROM standing
               GROUP BY 1 ORDER BY 2 DESC"""
    shown = zip(listed["symbols"], listed["shares"], listed["midpoint_book"], strict=True)
    assert list(shown) == truth(market, "lynx", query)


def test_price_improvement(market, report):
    shown = of_venue(report, "lynx")["improvement"]
    query = """SELECT abs(price - display_price)::DOUBLE, shares FROM standing
               WHERE kind = 'displayed' AND action IS NULL"""
    dollars, shares = map(np.array, zip(*truth(market, "lynx", query), strict=True))
    assert (shown["against_display"], shown["shares"].sum()) == (shares.sum(), shares[dollars > 0].sum())
    assert shown["shares"][1] == shares[(dollars > 0.005) & (dollars <= 0.01)].sum() > 0
    assert (shown["dollars"], shown["worse"]) == (pytest.approx(dollars @ shares), 0)


def test_one_lost_message_costs_only_its_own_price_improvement(tmp_path):
    steps = [
        add(1, 1, "B", 100, 10.00),
        add(2, 2, "B", 300, 10.00),
        execute(3, 1, 100, 1),
        execute(4, 2, 300, 2, 10.02),
    ]
    dataset(tmp_path, steps, lost=[2])
    (day,) = gather(str(tmp_path / "books"))["days"]
    shown = [day["improvement"][name] for name in ("dollars", "against_display", "met_display", "stale")]
    assert (shown, day["totals"]["priced"], day["totals"]["shares"]) == ([6, 300, 400, 300], 300, 400)


def test_spreads_and_markouts_by_book(tmp_path):
    """A sale at 10.00 in an NBBO of 10.00 x 10.02, whose midpoint then falls to 9.98."""
    steps = [add(1, 1, "B", 300, 10.00), execute(2, 1, 300, 1), hidden(5, 200, 9.98, 2, midpoint_book=1)]
    steps += [add(6, 2, "B", 100, 9.97), execute(7, 2, 100, 3), close(7.5)]
    dataset(tmp_path, steps, quotes=[(0, 10.00, 10.02), (2.5, 9.97, 9.99)])
    shown = gather(str(tmp_path / "books"))["days"][0]["executions"]
    names = ("book", "shares", "spread", "markout_1s", "markout_1s_shares", "move_1s")
    assert [[book[name] for name in names] for book in shown["books"]] == [
        ["visible", 400, 20.02, -20, 300, 30],
        ["midpoint", 200, 0, None, 0, 0],
    ]
    assert [shown["symbols"][name] for name in ("symbol", "trades", "dollars")] == [["AAA"], [3], [5993]]


def test_a_day_too_large_for_markouts_still_gets_its_report(tmp_path, monkeypatch):
    dataset(tmp_path, [hidden(1, 100, 10.00, 1)])
    monkeypatch.setattr("rebuild.report.executions.MEMORY_MB", 1)
    (day,) = gather(str(tmp_path / "books"))["days"]
    assert (day["executions"], day["totals"]["shares"]) == (None, 100)


def test_halts_are_listed_in_time_order(tmp_path):
    dataset(tmp_path, [(1, "H", {"state": "H"}), (2, "S", {"code": "B"})])
    (day,) = gather(str(tmp_path / "books"))["days"]
    assert [halt["symbol"] for halt in day["halts"]["listed"]] == ["AAA", None]


def test_match_event_spacing(market, report):
    shown = of_venue(report, "lynx")["spacing"]
    query = "SELECT min(ts_event_ns) FROM trades WHERE match_id IS NOT NULL GROUP BY match_event ORDER BY 1"
    starts_ns = np.ravel(truth(market, "lynx", query))
    assert shown["events"] == len(starts_ns)
    assert shown["counts"].tolist() == np.bincount(np.diff(starts_ns) // 250_000)[:80].tolist()


def test_time_at_the_cap_counts_overlapping_orders_once(market, report):
    day = of_venue(report, "lynx")
    for state, condition in (("at_cap", "true"), ("held_back", "evidence NOT IN ('at_cap', 'likely')")):
        query = f"""
            SELECT symbol, sum(greatest(0, end_ns - greatest(start_ns, reached))) / 60e9 FROM (
                SELECT *, max(end_ns) OVER (PARTITION BY symbol ORDER BY start_ns
                                            ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS reached
                FROM '{market.books}/constraints/venue=lynx/*/*.parquet' WHERE {condition}
            ) GROUP BY symbol"""
        shown = dict(zip(day["listed"]["symbols"], day["caps"][state], strict=True))
        assert shown == pytest.approx(dict(duckdb.sql(query).fetchall()))
        assert 0 < min(shown.values()) <= max(shown.values()) < 1


@pytest.mark.parametrize("venue", ["lynx", "omega"])
def test_the_heat_map_is_the_models_displayed_depth(market, report, venue):
    depth = of_venue(report, venue)["depth"]
    edges = edges_ns(depth["timeline"])
    for chart in depth["charts"]:
        expected = np.zeros(chart["cells"].shape)
        query = f"""SELECT display_price::DOUBLE, displayed, ts_event_ns, epoch_ns("until") FROM orders
                    WHERE symbol = '{chart["symbol"]}' AND displayed > 0 AND book != 'odd_lot'"""
        for price, shares, start_ns, end_ns in truth(market, venue, query):
            row = int(np.floor((price - chart["low"]) / chart["step"] + 0.5 + 1e-6))
            if 0 <= row < len(expected):
                expected[row] += shares * np.diff(edges.clip(start_ns, end_ns)) / np.diff(edges)
        assert expected.max() > 100
        assert np.abs(chart["cells"] - expected).max() <= 0.51


def test_a_chart_has_the_nbbo_and_every_trade(market, report):
    depth = of_venue(report, "omega")["depth"]
    chart, edges = depth["charts"][0], edges_ns(depth["timeline"])
    marked = Counter()
    for book, marks in chart["trades"].items():
        for _, price, shares in marks:
            marked[book, price] += shares
    query = f"""SELECT book, price::DOUBLE, sum(shares) FROM standing
                WHERE symbol = '{chart["symbol"]}' GROUP BY ALL"""
    assert marked == {(book, price): shares for book, price, shares in truth(market, "omega", query)}

    query = f"""SELECT epoch_ns(ts), coalesce(bid, 0), coalesce(ask, 0) FROM '{market.days["lynx"].nbbo}'
                WHERE symbol = '{chart["symbol"]}'"""
    times_ns, *sides = map(np.array, zip(*duckdb.sql(query).fetchall(), strict=True))
    latest = np.searchsorted(times_ns, edges[:-1] + np.diff(edges) // 2, "right") - 1
    assert (chart["nbbo"], chart["quotes"].tolist()) == (True, [side[latest].tolist() for side in sides])


def test_the_comparison_is_the_documented_query(market, report):
    page = (Path(__file__).parents[3] / "docs" / "venues.md").read_text()
    query, shown = re.search(r"```sql\n(.*?)```", page, re.DOTALL)[1], report["comparison"]
    assert len(shown["symbols"]) == 5
    for row, symbol in enumerate(shown["symbols"], 1):
        with chdir(market.folder):
            expected = answer(lynxbook.open_dataset(market.books), query.replace("MAPL", symbol))
        measures = (shown[name][row] for name in ("shares", "at_midpoint", "flagged", "block"))
        assert [entry for entry in zip(shown["venues"], *measures, strict=True) if entry[1]] == expected
    assert shown["block"][0].tolist() == shown["block"][1:].sum(axis=0).tolist()


def converted(folder, model, **options):
    with (folder / "day.pcap").open("wb") as file:
        write_capture(file, model.publisher.feed)
    lynxbook.convert(folder / "day.pcap", folder / "books", **options)
    return str(folder / "books")


def test_a_day_worked_out_from_the_rules(tmp_path):
    """A bid for 500 at 10.03 shows at 10.01, and 200 trade at 10.03. It goes 40.25 ms after the open."""
    steps = nbbo(10.00, 10.03), 1, buy("a", 500, 10.03), sell("b", 200, 10.00, tif="ioc"), MATCH
    books = converted(tmp_path, play(*steps, 40.25, do("cancel", "a")), prices="float")
    (day,) = gather(books, symbols="xyz", window=("09:30:00.039", "09:30:00.042"))["days"]
    assert (day["improvement"]["shares"].tolist(), day["improvement"]["dollars"]) == (
        [0, 0, 200, 0, 0, 0, 0],
        4,
    )
    (chart,) = day["depth"]["charts"]
    assert chart["cells"][round((10.01 - chart["low"]) / chart["step"])].tolist() == [300, 75]
    assert chart["caps"]["held_back"].tolist() == [[100, 25], [0, 0]]
    assert (chart["nbbo"], chart["quotes"].tolist()) == (False, [[10.01, 0], [0, 0]])


def test_a_stub_quote_does_not_flatten_the_chart(tmp_path):
    steps = sell("stub", 100, 10.90), buy("stub bid", 100, 0.50), 500, buy("a", 100, 10.90)
    (day,) = gather(converted(tmp_path, play(nbbo(10.80, 11.00), *steps, venue="omega")))["days"]
    (chart,) = day["depth"]["charts"]
    assert (chart["quotes"][0].max(), chart["low"], len(chart["cells"])) == (0.5, 10.85, 11)


def test_losses_are_those_of_the_capture(tmp_path):
    simulated = lynxbook.simulate(tmp_path, venue="omega", size=1500, seconds=10, loss=0.15)
    lynxbook.convert(simulated.capture, tmp_path / "books")
    (day,) = gather(str(tmp_path / "books"))["days"]
    quality = day["quality"]
    assert quality["lost"] == day["activity"]["lost"].sum() == simulated.lost > 0
    assert (quality["intact"], len(quality["lines"]), day["simulated"]) == (False, 2, True)
    assert not [text for text in quality["warnings"] if "gap" in text]
    assert "not in the book" in next(
        a["detail"] for a in quality["anomalies"] if a["kind"] == "unknown_order"
    )


def test_shares_that_a_cross_prints_again_count_once(tmp_path, captures):
    lynxbook.convert(captures / "nasdaq-open-slice.itch", tmp_path, date="2020-01-30")
    messages = list(lynxbook.messages(captures / "nasdaq-open-slice.itch"))
    assert [message["printable"] for message in messages if message["type"] == "C"] == ["N"]
    (day,) = gather(str(tmp_path))["days"]
    assert day["totals"]["shares"] == sum(
        message["shares"] for message in messages if message["type"] in "EPQ"
    )


def test_choosing_what_is_covered(market, tmp_path):
    books = str(shutil.copytree(market.books, tmp_path / "books"))
    lynxbook.convert(market.days["omega"].capture, books, date="2026-01-16")
    latest = gather(books)
    assert (latest["date"], latest["other_dates"], latest["comparison"]) == ("2026-01-16", 1, None)
    lynx = gather(books, venue="lynx", symbols=["loon, mapl"])
    assert [chart["symbol"] for day in lynx["days"] for chart in day["depth"]["charts"]] == ["LOON", "MAPL"]
    assert (lynx["date"], len(lynx["comparison"]["venues"])) == ("2026-01-15", 4)

    with pytest.raises(LynxbookError, match="Did you mean MAPL"):
        gather(books, symbols="MAPLE")
    with pytest.raises(LynxbookError, match="nothing for lynx 2026-01-16"):
        gather(books, "lynx", "2026-01-16")
    with pytest.raises(UsageError, match="runs from 09:30"):
        gather(books, window=("11:00", None))
    with pytest.raises(UsageError, match="09:30:40 is after --end 09:30:10"):
        gather(books, window=("09:30:40", "09:30:10"))
    with pytest.raises(LimitError):
        gather(books, symbols=list("ABCDEFGHIJKLM"))


def test_stretches_are_merged_and_averaged():
    cover = Cover(0)
    for key, start, end in [(1, 5, 9), (0, 2, 3), (1, 0, 2), (1, 6, 7), (1, 9, 12), (0, 8, 8)]:
        cover.add(np.array([key]), np.array([start * 1000]), np.array([end * 1000]))
    keys, starts_ns, ends_ns = cover.stretches()
    assert np.column_stack([keys, starts_ns, ends_ns]).tolist() == [
        [0, 2000, 3000],
        [1, 0, 2000],
        [1, 5000, 12000],
    ]
    assert Timeline(0, 4000, 2).averages(2, keys, starts_ns, ends_ns).tolist() == [[0.25, 0], [0.5, 0.75]]
