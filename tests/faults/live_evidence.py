"""When a listener is running, and which messages it is owed by the lines and the servers."""

from typing import NamedTuple

from tests.faults.capture import span_of
from tests.faults.day import MS, SECOND
from tests.faults.evidence import UndetectableError, evidence_of, hidden_restart, leaps_ns, overtaken
from tests.faults.lines import Packet
from tests.faults.scenario import Fault

FETCH_NS = 3 * SECOND  # in which a listener that is awake must get what a server that is up has
SEARCH_NS = 10 * SECOND  # the same, if it must first find where the server's window starts
RETRY_NS = 15 * SECOND  # the same, if it must log in again, after backing off


class Run(NamedTuple):
    span: range
    stop: Fault | None


class Timeline:
    """The listener's `runs` and `pauses`. By `calm_ns` the day, the pauses and the stops are over."""

    def __init__(self, scenario, day):
        whole, self.runs = span_of(scenario, day), []
        self.pauses, self._overflows = [], []
        for fault in scenario.all("pause"):
            self.pauses.append(range(day.time_of(fault), day.time_of(fault) + fault.seconds * SECOND))
            self._overflows += [self.pauses[-1][50 * MS :]] * fault.overflows
        start_ns = whole.start
        for fault in sorted(scenario.all("sigterm", "kill"), key=day.time_of):
            if start_ns < (stop_ns := self._awake(day.time_of(fault))) < whole.stop - fault.ms * MS:
                self.runs.append(Run(range(start_ns, stop_ns), fault))
                start_ns = self._awake(stop_ns + fault.ms * MS)
        self.runs.append(Run(range(start_ns, whole.stop), None))
        if not self.runs[-1].span:
            raise UndetectableError
        kills_ns = [run.span.stop for run in self.runs[:-1] if run.stop.kind == "kill"]
        self.remembered_ns = max(kills_ns, default=0)  # what came before this may never have been published
        self.calm_ns = max(day.messages[-1].sent_ns, start_ns, *(pause.stop for pause in self.pauses))

    def hears(self, ns):
        return any(ns in run.span for run in self.runs) and not any(ns in each for each in self._overflows)

    def day_begun_again(self, ns):
        self.remembered_ns = max(self.remembered_ns, ns + 1)

    def clear_spell(self, from_ns, duration_ns, outages):
        """The end of the last run's first spell of that length with no pause or outage, or None."""
        from_ns = max(from_ns, self.runs[-1].span.start, self.remembered_ns)
        for spell in sorted([*self.pauses, *outages], key=lambda spell: spell.start):
            if spell.start < from_ns + duration_ns and from_ns < spell.stop:
                if spell not in self.pauses and len(spell) > FETCH_NS:  # long enough to give up
                    return None
                from_ns = spell.stop
        return from_ns + duration_ns if from_ns + duration_ns in self.runs[-1].span else None

    def _awake(self, ns):
        return max([ns, *(pause.stop + 100 * MS for pause in self.pauses if ns in pause)])


def live_evidence(scenario, day, timeline, packets, servers):
    """`packets` are those that the lines brought while the listener could hear them."""
    frames = _soup_frames(day, timeline, servers["soup"]) if "soup" in servers else []
    kept = [packet for packet in packets if packet.ns >= timeline.remembered_ns]
    owed = _from_lines(scenario, day, timeline, kept) | {each for frame in frames for each in frame.messages}
    if "retransmit" in servers:
        last_run = [packet for packet in kept if packet.ns in timeline.runs[-1].span]
        owed |= _from_retransmitter(timeline, last_run, servers["retransmit"])
    evidence = evidence_of(scenario, day, sorted(kept + frames, key=lambda packet: packet.ns), owed)
    if kept != packets:
        evidence.doubt = evidence.doubt or hidden_restart(day, packets)
    unsure = {packet.session for packet in packets} | set(day.sessions if "soup" in servers else ())
    if unsure - set(evidence.sessions) or ("soup" in servers and len(frames) < len(day.messages)):
        evidence.flaw = "the listener may have caught part of a session that it is not owed"
    if "soup" in servers:  # it may have shown an end that it is not sure to show
        evidence.unended = [session for session in evidence.unended if session.ending == "none"]
    if "retransmit" in servers:  # it may have given the last event
        for session in [each for each in evidence.unended if each.ending in ("event", "both")]:
            if session.messages[-1] in evidence.known:
                evidence.unended.remove(session)
    if "snapshot" in servers and day.messages[-1] in evidence.known:
        by_ns = timeline.clear_spell(packets[-1].ns if packets else 0, RETRY_NS, servers["snapshot"].outages)
        evidence.owes_final_book = by_ns is not None
    return evidence


def _from_lines(scenario, day, timeline, packets):
    """What reached a run, unless it was sent before the run began or there was reason not to wait.

    A listener cannot wait for a session that it has not heard of, so it is not owed one after the next.
    """
    came, passed = overtaken(packets)
    heard = list(dict.fromkeys(message.session for message in came))
    in_turn = {each for n, each in enumerate(heard) if all(each.over_ns > h.over_ns for h in heard[:n])}
    starts_ns = [run.span.start for run in timeline.runs[1:]] + [timeline.remembered_ns]
    takes_snapshots = "snapshot" in scenario.setup.servers
    return {
        message
        for message in came
        if message.session in in_turn
        and not any(passed[message] < ns <= came[message] for ns in leaps_ns(scenario, day))
        and not any(message.sent_ns < ns <= came[message] for ns in starts_ns)
        and not (takes_snapshots and passed[message] < came[message])
    }


def _from_retransmitter(timeline, packets, server):
    """What the server still has, after the listener has had time to ask since learning of it."""
    duration_ns = SEARCH_NS if server.scenario.all("window") else FETCH_NS
    owed = set()
    for session in server.day.sessions:
        _, passed = overtaken([packet for packet in packets if packet.session is session])
        for message, known_ns in passed.items():
            by_ns = timeline.clear_spell(known_ns, duration_ns, server.outages)
            if by_ns and server.holds(message, by_ns):
                owed.add(message)
    return owed


def _soup_frames(day, timeline, server):
    """What the SoupBinTCP server is sure to give: all of a session that stays current for long enough."""
    frames = []
    for session in day.sessions:
        last = session.messages[-1]
        by_ns = timeline.clear_spell(last.sent_ns, RETRY_NS, server.outages)
        if by_ns and by_ns < session.over_ns:
            frames += [Packet(by_ns, "S", session, m.name, m.seq, b"", (m,)) for m in session.messages]
            frames.append(Packet(by_ns, "S", session, last.name, last.seq + 1, b"", ends=True))
    return frames
