"""Seeded random messages and lossy lines. The feeds are untidy on purpose, and follow no matching rules."""

import random
from datetime import date

from itch.clock import HOUR_NS, midnight_ns
from itch.dialects.tradelogiq import LEVEL2
from itch.framing import END_OF_SESSION, qtp_header, qtp_packet
from pcaps.packets import Address, Flow
from pcaps.writer import CaptureWriter

DATE = date(2026, 1, 15)
LINE_A, LINE_B, LINE_C, LINE_D = (
    Flow("udp", Address(f"192.0.2.{n}", 4000), Address(f"233.252.0.{n}", 3120)) for n in range(1, 5)
)
SYMBOLS = {1: "AAA", 2: "BB.UN", 700: "NA"}
START_NS = 15 * HOUR_NS  # on the feed's own clock
STEP_NS = 1_000_000


def build(dialect, type, **fields):
    """A message with those of the fields that its type has."""
    return dialect.build(type, **{k: v for k, v in fields.items() if k in dialect.by_type[type].fields})


def random_day(dialect, seed, count=1000, untidy=True, prices=12):
    """A Level 2 or TotalView day, with a message every STEP_NS."""
    chance, messages, resting, numbers = random.Random(seed), [], {}, iter(range(1, 10**9))
    types = [t for t in "AAAAAAAFDDDUUUEECXPPQBMH" if t in dialect.by_type and (untidy or t not in "BMH")]

    def send(type, **fields):
        messages.append(build(dialect, type, time=START_NS + STEP_NS * len(messages), **fields))

    send("S", code="O")
    for instrument, symbol in SYMBOLS.items():
        send("R", instrument=instrument, symbol=symbol, board_lot=100, round_lot=100)
    while len(messages) < count - 1:
        type, odd = chance.choice(types), untidy and chance.random() < 0.05
        if type in "DUECX" and resting and not odd:
            order = chance.choice(list(resting))
            instrument, side, left, shown = resting[order]
        elif type in "DUECX" and not odd:
            continue
        else:
            order = chance.choice(list(resting)) if odd and resting and type in "AF" else next(numbers)
            instrument, side, left, shown = chance.choice(list(SYMBOLS)), chance.choice("BS"), 0, 0
        price = 1_000_000 + 100 * chance.randint(-1 if untidy else 1, prices) * (1 if side == "S" else -1)
        shares = chance.choice([100, 100, 200, 500, 37])
        if type in "ECX" and not (untidy and chance.random() < 0.1):
            shares = min(shares, left or shares)
        new_order = order if untidy and chance.random() < 0.5 else next(numbers)
        if type == "U" and untidy and shown and chance.random() < 0.4:
            price = shown
        if type in "AF":
            resting[order] = instrument, side, shares, price
        elif type in "DUECX" and resting.pop(order, None):
            if type == "U":
                resting[new_order] = instrument, side, shares, price
            elif type != "D" and left > shares:
                resting[order] = instrument, side, left - shares, shown
        if type == "H" and chance.random() < 0.7:
            continue
        brokers = {
            name: chance.choice([1, 7, 79])
            for name in ("broker", "contra_broker", "buy_broker", "sell_broker")
        }
        send(
            type, instrument=instrument, symbol=SYMBOLS[instrument], order=0 if type == "P" else order,
            new_order=new_order, side=side, shares=shares, price=price, match=next(numbers), mpid="MMID",
            printable=chance.choice("YYN"), midpoint_book=chance.randint(0, 1), cross_type="I",
            state=chance.choice("HTT"), **brokers,
        )  # fmt: skip
    send("S", code="C")
    return messages


def on_line(
    messages, flow=LINE_A, session="LYNXATS001", seed=0, loss=0.0, first=1, dialect=LEVEL2, day=DATE, end=True
):
    """(time_ns, flow, payload) for the messages from number `first`, cut into packets at random."""
    chance, packets, seq = random.Random(f"{seed}{flow}"), [], first
    start_ns = midnight_ns(day, dialect.clock_zone) + START_NS
    while seq <= len(messages):
        some = messages[seq - 1 : seq - 1 + chance.randint(1, 5)]
        if chance.random() >= loss:
            time_ns = start_ns + STEP_NS * (seq + len(some)) + chance.randrange(3 * STEP_NS if loss else 1000)
            packets.append((time_ns, flow, qtp_packet(session, seq, some)))
        seq += len(some)
    if end:
        packets.append((start_ns + STEP_NS * (seq + 5), flow, qtp_header(session, seq, END_OF_SESSION)))
    return packets


def write_capture(path, *lines):
    with open(path, "wb") as file:
        writer = CaptureWriter(file)
        for packet in sorted((packet for line in lines for packet in line), key=lambda packet: packet[0]):
            writer.udp(*packet)
    return path
