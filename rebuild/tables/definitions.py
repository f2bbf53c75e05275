"""The dataset's tables and columns. lynx.py has Lynx's own tables, and schema.py the shared columns."""

from itch.layout import BOOKS, TRADE_KINDS
from rebuild.records import ACTIONS, DISPLAY_TAGS, SIDES, STAGES
from rebuild.tables.lynx import LYNX_TABLES
from rebuild.tables.nasdaq import NASDAQ_TABLES
from rebuild.tables.schema import ANY_SYMBOL, SIDE, STALE, SYMBOL, WHEN, Column, Table

RAW = "raw"  # asks for a table of each message type
DISPLAY_TAG = Column(
    "display_tag",
    "text",
    "`constrained`, `at_cap`, `none` or `unknown`; null unless a displayed order or its reserve on Lynx",
    null=True,
    words=DISPLAY_TAGS,
)
MARKET = Column("market", "text", "`CXC`, `CX2` or `CXD` on Nasdaq Canada", "flag_set", True, "markets")
LEVEL_COLUMNS = (
    Column("price", "price", "The level's price"),
    Column("shares", "integer", "Shares displayed there. In `levels`, 0 once it is empty"),
    Column("orders", "integer", "Orders displayed there"),
)

# fmt: off
ORDERS = Table("orders", "each change to a displayed order", (
    *WHEN, SYMBOL,
    Column("action", "text", "`add`, `execute`, `cancel`, `delete` or `replace`", words=ACTIONS),
    SIDE,
    Column("order_id", "integer", "The order's number; a replace's new one", "order"),
    Column("old_order_id", "integer", "A replace's old number", "old_order", null=True),
    Column("price", "price", "The displayed price"),
    Column("shares", "integer", "How many were added or taken away; for a replace, the new size"),
    Column("remaining", "integer", "Shares left afterwards; at 0 the order is gone"),
    Column("broker", "text", "A Canadian broker's three digits, with `001` for anonymous, or a US MPID",
           null=True, words="brokers"),
    Column("odd_lot", "flag", "It rests in Tradelogiq's odd-lot book"),
    Column("synthetic", "flag", "From a snapshot, a halt, a new session or a reused number, not a message"),
    DISPLAY_TAG, STALE,
))

TRADES = Table("trades", "each execution", (
    *WHEN, SYMBOL,
    Column("match_id", "integer", "The venue's number for the trade", "match"),
    Column("price", "price", "Null for a cross of no shares, or if the order is unknown and no price is sent",
           null=True),
    Column("shares", "integer", "Shares traded"),
    Column("book", "text", "`visible`, `midpoint`, `odd_lot`, `cross` or `dark`; null if not stated",
           null=True, words=BOOKS),
    Column("kind", "text", "`displayed`, `hidden`, `cross`, `melo` or `conditional`; null likewise",
           null=True, words=TRADE_KINDS),
    Column("aggressor", "text",
           "The side opposite the displayed order or inferred `reserve`; null without one, or in an auction",
           null=True, words=SIDES),
    Column("order_id", "integer", "The displayed order that traded", "order", null=True),
    Column("display_price", "price", "The price at which that order was displayed", null=True),
    Column("buy_broker", "text", "As `broker` in `orders`", null=True, words="brokers"),
    Column("sell_broker", "text", "As `broker` in `orders`", null=True, words="brokers"),
    Column("printable", "flag",
           "False if a later cross prints these shares again, or a cross had none: leave it out of volume"),
    Column("conditions", "text", "The message's flags that are set, as `name=code,...`",
           "flag_set", True, "conditions"),
    Column("match_event", "integer", "Lynx: the Match Event, inferred from times", null=True),
    DISPLAY_TAG, MARKET, STALE,
    Column("stage", "text", "Lynx: `reserve` or `final_turn`, inferred for a hidden Visible Book trade",
           null=True, words=STAGES),
))

CORRECTIONS = Table("corrections", "each bust or amendment of a trade", (
    *WHEN, ANY_SYMBOL,
    Column("action", "text", "`bust` or `amend`", words=ACTIONS),
    Column("match_id", "integer", "The trade that it corrects", "match"),
    Column("price", "price", "An amendment's new price", null=True),
    Column("shares", "integer", "An amendment's new size", null=True),
    MARKET,
))

BBO = Table("bbo", "each message that changes the top of book", (
    *WHEN, SYMBOL,
    *(column for side in ("bid", "ask") for column in (
        Column(f"{side}_price", "price", f"The best {side}; null if there is none", null=True),
        Column(f"{side}_shares", "integer", "Shares displayed there"),
        Column(f"{side}_orders", "integer", "Orders displayed there; null on a feed of quotes", null=True),
    )),
    STALE,
))

LEVELS = Table("levels", "each change to a price level, however deep", (
    *WHEN, SYMBOL, SIDE, *LEVEL_COLUMNS, STALE,
), default=False)

SNAPSHOTS = Table("snapshots", "each level of each book at fixed intervals", (
    *WHEN, SYMBOL, SIDE, Column("level", "integer", "1 is the best price"), *LEVEL_COLUMNS, STALE,
), default=False)


def depth_table(levels: int) -> Table:
    return Table("depth", "each change to a book's best levels, with these columns for each level", (
        *WHEN, SYMBOL,
        *(column for level in range(1, levels + 1) for side in ("bid", "ask") for column in (
            Column(f"{side}_price_{level}", "price", f"Level {level}'s {side}, or null", null=True),
            Column(f"{side}_shares_{level}", "integer", "Shares displayed there"),
            Column(f"{side}_orders_{level}", "integer", "Orders displayed there"),
        )),
        STALE,
    ), default=False)


INSTRUMENTS = Table("instruments", "each directory entry", (
    *WHEN, SYMBOL,
    Column("instrument", "integer", "The feed's number for the symbol that day", null=True),
    Column("board_lot", "integer", "Shares in a board lot (a round lot in the US)", null=True),
    Column("market", "text", "The listing market's code", null=True),
    Column("currency", "text", "As the feed gives it", null=True),
    Column("shortable", "text", "Tradelogiq: `S` yes, `N` no, `E` exempt", null=True),
    Column("security_type", "text", "The feed's code", null=True),
    Column("expiry", "text", "YYYYMMDD", null=True),
    Column("description", "text", "As the feed gives it", null=True),
    Column("is_test", "flag", "Nasdaq marks it as a test symbol; null on other feeds", "authenticity", True),
))

STATUS = Table("status", "each system event and trading action", (
    *WHEN, ANY_SYMBOL,
    Column("kind", "text",
           "`system_event`, `trading_action`, `operational_halt`, `unit_clear` or `end_of_session`"),
    Column("code", "text", "A system event's code", null=True),
    Column("state", "text", "A trading action's state: `T` trading, `H` halted, or another code", null=True),
    Column("reason", "text", "The feed's code for why", null=True),
    Column("market", "text", "The market or book that it applies to, if the feed names one", null=True),
))

GAPS = Table("gaps", "each run of messages that no line brought", (
    *WHEN, ANY_SYMBOL,
    Column("first_seq", "integer", "The first of them"),
    Column("last_seq", "integer", "The last of them"),
    Column("recovered", "flag", "A retransmission brought them. A snapshot does not: their trades stay lost"),
))

ANOMALIES = Table("anomalies", "each oddity, up to 1,000 of a kind", (
    *WHEN, ANY_SYMBOL,
    Column("kind", "text", "What sort of oddity", words="anomalies"),
    Column("detail", "text", "What was found, and where", words="details"),
))
# fmt: on

TABLES = {
    table.name: table
    for table in (
        *(ORDERS, TRADES, CORRECTIONS, BBO, *LYNX_TABLES),
        *(INSTRUMENTS, STATUS, GAPS, ANOMALIES, LEVELS, SNAPSHOTS, depth_table(1), *NASDAQ_TABLES),
    )
}
