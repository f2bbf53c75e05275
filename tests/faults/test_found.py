"""Scenarios that once broke the rule, and are too rare for the first seeds to draw."""

import pytest

from tests.faults.scenario import Fault, Scenario, Setup
from tests.faults.trial import run, run_seed

FOUND = {
    "a session that begins after midnight in UTC": Scenario(
        0,
        Setup(over_midnight=True),
        (Fault(kind="restart", at=16, pause_ms=6000, ending="both", renamed=False),),
    ),
    "a hole that a server would fill from a session that began unseen": Scenario(
        1,
        Setup(command="listen", checksums="zero", servers=("retransmit",)),
        (
            Fault(kind="restart", at=40, pause_ms=250, ending="none", renamed=False),
            Fault(kind="outage", lines="AB", at=20, messages=60),
        ),
    ),
    "a live session whose first message is the last before midnight": Scenario(
        710774,
        Setup(
            command="listen",
            venue="omega",
            messages=67,
            seconds=8,
            lines="A",
            same_cuts=True,
            segment_bytes=100,
            batch=20,
            checksums="zero",
            servers=("snapshot",),
            over_midnight=True,
        ),
        (Fault(kind="restart", at=22, pause_ms=1000, ending="packet", renamed=False),),
    ),
    "a line that lags is first heard after the clock is set back": Scenario(
        802979,
        Setup(command="listen", messages=59, seconds=1, checksums="zero", servers=("retransmit",)),
        (
            Fault(kind="dead_line", lines="B", at=43),
            Fault(kind="pause", at=33, seconds=20, overflows=True),
            Fault(kind="lag", lines="A", ms=700),
            Fault(kind="clock_step", at=58, seconds=-40),
        ),
    ),
}
SEEDS = {
    "a lagging line brings the end of the session before the first": 20815,
    "the same, after the first has been written": 1939,
    "a lagging line brings the name from before a standby": 2269,
    "the same, and the standby's first time is wild": 26922,
    "a line passes from one session to another that opened elsewhere": 23980,
    "a standby on a line that is new to the session": 25625,
    "a standby that is soon followed by a restart": 24900,
    "a lone packet with a damaged name": 2077,
    "a first packet with a damaged number": 20379,
    "a damaged message that comes twice": 22963,
    "a damaged message that is the only one to compare": 21699,
    "a wild first record": 1326,
    "a wild record before a late packet": 20047,
    "a wild time in the newest message": 24105,
    "a wild time in a listener's first message": 10130,
    "a clock set back at a restart": 21292,
    "a clock set forward at a restart, while a line lags": 26748,
    "a restart that loses packets near the old session's numbers": 23449,
    "a restart after few packets": 29190,
    "a restart after a late start": 10689,
    "a restart after a session that had only heartbeats": 20549,
    "a snapshot that waits while its session ends": 23593,
    "SoupBinTCP whose guessed numbers are wrong": 4087,
    "SoupBinTCP with no login, beside a line that lags": 21028,
    "a new SoupBinTCP session one message shorter than the old": 10268,
    "a listener starts again among the old session's heartbeats": 4241,
    "a listener starts again while a line is in the old session": 4130,
    "a restart whose numbers the journal lacks": 25034,
    "a restart whose numbers lie before the messages that a stop held": 32066,
    "a standby while its session is still queued": 31898,
    "SoupBinTCP with no login, when the clock is set": 32733,
    "a line that has yet to join when its session gives way": 33514,
    "the same, and it loses the restart": 33633,
    "a repeat of the first packet, soon before a restart": 33100,
    "a listener starts again in a session that began after midnight": 33443,
    "the venue restarts, and passes the old numbers, while the listener is stopped": 35822,
    "guessed numbers that another login has already brought": 37077,
    "a damaged first message that comes late": 37275,
    "TCP segments that were held back, while a session is young": 36990,
    "a restart after a session of one packet": 38646,
    "a login to the new session at the number where the old one ended": 42477,
    "a line that brings only a heartbeat of the new session": 43241,
    "a wild time on a TCP segment, which must not stick": 48790,
    "the same, before a second login": 47625,
    "a lagging line ends the old session at the number where the other joins the new": 46582,
    "a listener starts again after a standby's last message": 47438,
    "the same, with a snapshot": 52742,
    "a snapshot of the next session comes before its first packet": 200601,
    "a damaged name in the very first packet": 303127,
    "one line restarts and dies, before the other restarts": 301023,
    "a new name ahead of the old numbers, while the other line lags": 46135,
    "two standbys in quick succession": 303655,
    "a damaged number beyond the session's end": 400402,
    "a corrupt first packet of the next session": 404800,
    "a line waits to join while the clock is set back": 400302,
    "a snapshot that must wait for a line to join": 502717,
    "a server restarts while a hole is being fetched": 507569,
    "a snapshot among guessed numbers": 516738,
    "an earlier connection is held behind lost bytes until after the next": 515037,
    "a wild record beside a wild stamp": 47407,
    "a standby took over while the listener was stopped": 412733,
    "the day has closed when a lagging line brings the session before": 400964,
    "a restart reaches the number at which the old session ended": 514732,
    "a restart on a line that repeats every packet": 701770,
    "a snapshot comes while its session is still queued": 700506,
    "a superseded session with a hole keeps the listener busy": 700223,
    "a restart after a session that gave only a snapshot": 601010,
    "a wild stamp that happens to match a wrong capture clock": 702193,
    "a standby, then a clock set back, after a late start": 817710,
    "a wild record among a standby's reordered segments": 814822,
    "a wild stamp on the very first message": 814032,
    "a restart is first heard at the number where the old session announced its end": 911575,
    "a restart on a SoupBinTCP line whose login was missed": 817009,
    "a restart over SoupBinTCP that reaches past the old session's end": 817675,
    "a corrupt packet among the first of a restart": 804756,
    "a late packet with a wild stamp, soon after a restart": 802878,
    "a restart whose first packets wait while the line's earlier ones join": 1000714,
    "the same, after a loss": 1104793,
    "a wild record while a snapshot waits for its messages": 901216,
    "lines that differ in the first packet of a late start": 1002485,
    "a wild stamp in a listener's first packet, before a lull": 1101359,
    "a damaged last message that comes after its heartbeat": 2071237,
    "a restarted listener's hole is filled in its first batch": 2002721,
    "a kill soon after the venue's restart": 2075888,
    "a listener starts again beyond the old session's last message": 2029583,
    "the next session's snapshot, while the old one's last message waits behind a hole": 2009893,
    "a snapshot of a session that was still queued when the next began": 2091298,
    "the old session's heartbeats, then the new one's packets beyond its end": 2005789,
    "the first packet comes last, after a snapshot": 2072135,
    "a wild time on the TCP segment that ends a session, before a lagging line": 4001479,
}


@pytest.mark.parametrize("name", SEEDS)
def test_the_seed_keeps_the_rule(name):
    result = run_seed(SEEDS[name])
    assert not result.failure, result


@pytest.mark.parametrize("name", FOUND)
def test_the_rule_is_kept(name):
    result = run(FOUND[name])
    assert not result.failure, result
