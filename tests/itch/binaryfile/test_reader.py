from io import BytesIO

import numpy as np
import pytest

from itch.binaryfile.framing import Form
from itch.binaryfile.reader import read_day_file
from itch.binaryfile.recognition import other_day_file, recognise_day_file
from itch.dialects.nasdaq import TOTALVIEW
from itch.dialects.tradelogiq import LEVEL2
from itch.events import NULL, Gap, LateStart, Messages, SecondStart, StreamEnded
from itch.framing import length_prefixed
from tests.traffic import random_day

DAY = random_day(TOTALVIEW, 1, 60)


@pytest.fixture(params=[1, 41, 10**6], ids=["bytewise", "in pieces", "whole"])
def read(request):
    def read(data, form=Form.LENGTHS):
        file, events = BytesIO(data), []

        def extended(rest):
            return np.frombuffer(rest.tobytes() + file.read(request.param), np.uint8)

        for event in read_day_file("day", TOTALVIEW, extended, form, np.empty(0, np.uint8)):
            events += (
                [raw for _, _, raw in event]
                if isinstance(event, Messages)
                else [getattr(event, "kind", event)]
            )
        return events

    return read


def zero_prefixed(messages):
    return b"".join(b"\0\0" + message for message in messages)


def soup(messages):
    """Data frames, with a heartbeat after each."""
    return b"".join((1 + len(message)).to_bytes(2) + b"S" + message + b"\0\1H" for message in messages)


def login(seq, session=b"DAY1"):
    return b"\0\x1fA" + session.rjust(10) + str(seq).encode().rjust(20)


FORMS = [
    (length_prefixed, Form.LENGTHS),
    (zero_prefixed, Form.LENGTHS),
    (b"".join, Form.BARE),
    (soup, Form.SOUP),
]


@pytest.mark.parametrize(("frame", "form"), FORMS)
def test_whole_file(read, frame, form):
    assert read(frame(DAY), form) == DAY
    assert recognise_day_file(frame(DAY)) == (form, [TOTALVIEW])
    assert recognise_day_file(frame(random_day(LEVEL2, 1, 60))) == (form, [LEVEL2])


def test_a_saved_stream_is_numbered_by_its_logins(read):
    data = login(1) + soup(DAY[:20]) + b"\0\3+hi" + login(18) + soup(DAY[17:30]) + login(41) + soup(DAY[40:])
    assert recognise_day_file(data) == (Form.SOUP, [TOTALVIEW])
    assert read(data + b"\0\1Z", Form.SOUP) == [*DAY[:30], Gap(31, 40, NULL), *DAY[40:], StreamEnded()]
    assert read(login(41) + soup(DAY[40:]), Form.SOUP) == [LateStart(41), *DAY[40:]]
    two_sessions = login(1) + soup(DAY) + login(1, b"DAY2") + soup(DAY)
    assert read(two_sessions, Form.SOUP) == [*DAY, SecondStart(61), *DAY]


def test_a_second_start_of_messages_is_marked(read):
    assert read(length_prefixed(DAY * 3)) == [*DAY, SecondStart(61), *DAY, SecondStart(121), *DAY]
    assert read(length_prefixed(DAY[30:] + DAY)) == [*DAY[30:], SecondStart(31), *DAY]
    directory_first = [*DAY[1:4], DAY[0], *DAY[4:]]
    assert read(length_prefixed(directory_first)) == directory_first


def test_unknown_longer_and_empty_messages_keep_their_places(read):
    messages = [*DAY[:9], b"?new", DAY[9] + b"more", b"", *DAY[10:]]
    assert read(length_prefixed(messages)) == messages


def test_cut_file_gives_all_before_the_cut(read):
    assert read(length_prefixed(DAY)[:-1]) == [*DAY[:-1], "cut_file"]


@pytest.mark.parametrize(("frame", "form"), FORMS)
@pytest.mark.parametrize("junk", [b"\xff" * 50, bytes(50)])
def test_messages_resume_after_damage(read, frame, form, junk):
    events = read(frame(DAY[:20]) + junk + frame(DAY[20:]), form)
    assert events == [*DAY[:20], "corrupt_record", Gap(21, 21, NULL), *DAY[20:]]


def test_older_versions_are_named():
    itch41 = length_prefixed([b"T\0\0\x70\x80", b"S\0\0\0\1O", *[b"A" + bytes(29), b"D" + bytes(12)] * 9])
    itch30 = b"T28800\nM  1\nSO\nA        1B   100AAPL     1000000\n"
    itch40 = length_prefixed([b"T\0\0\x70\x80", b"S\0\0\0\1O", *[b"A" + bytes(27), b"D" + bytes(12)] * 9])
    itch52 = length_prefixed([b"\2" + message for message in DAY])
    names = {
        itch41: "ITCH 4.1",
        itch40: "ITCH 4.0",
        itch30: "ITCH 3.0",
        itch52: "ITCH 5.2",
        b"ts,A\n1,A\n": None,
    }
    for head, name in names.items():
        assert (recognise_day_file(head), recognise_day_file(head, TOTALVIEW)) == (None, None)
        assert other_day_file(head) == name


def test_longer_messages_are_read_only_if_their_dialect_is_asked_for():
    head = length_prefixed([message + b"more" for message in DAY])
    assert recognise_day_file(head) is None
    assert recognise_day_file(head, TOTALVIEW) == (Form.LENGTHS, [TOTALVIEW])
