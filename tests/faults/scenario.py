"""Draws a seed's scenario: a setup, and a mix of faults. Each fault's `at` is a message of the day.

Some faults leave no trace that any reader could find, so they are not drawn:

- A flipped bit in the only copy of a message. A checksum alone proves nothing, as network cards fill it in
  after the capture. So a bit is flipped only where the other line brings the same messages.
- A restart whose first messages are all lost, up to the very number at which the old session stopped.
- A SoupBinTCP connection that is captured without its login, and so without a name or numbers, if it begins
  within the directory, where it seems whole, or if it shares no message with the line beside it.
- A restart quicker than a line's jitter, so that one line mixes two sessions' packets. Lines may still lag
  each other by more than the restart takes.
- A wild time on a record, if its session has fewer than three, or if the feed's clock jumps with it.
- TCP segments that change places across a snapshot or a leap of the clock, each of which ends a wait. Nor
  does a connection's first segment come second if its handshake was missed: nothing says to wait for it.

Some of these show only once the traffic is made. That raises UndetectableError, and the seed is drawn again.
"""

from dataclasses import dataclass, replace
from random import Random
from types import SimpleNamespace

SHORTEST_SESSION = 16  # messages
LONGEST_JITTER_MS = 200
CLOCK_FAULTS = ("clock_step", "clock_from_1970")


class Fault(SimpleNamespace):
    def __str__(self):
        details = ", ".join(f"{name}={value}" for name, value in vars(self).items() if name != "kind")
        return f"{self.kind}({details})"


@dataclass(frozen=True)
class Setup:
    command: str = "convert"  # or "listen"
    venue: str = "lynx"
    messages: int = 100
    seconds: int = 3  # that the messages take, apart from restarts
    ending: str = "both"  # how the day ends: with its last system "event", a "packet", or "both"
    lines: str = "AB"  # A and B are UDP, and S is SoupBinTCP
    packet_messages: int = 3
    same_cuts: bool = False  # both lines cut packets at the same messages
    segment_bytes: int = 1460
    batch: int = 1000  # in packets, roughly
    checksums: str = "right"  # or "zero", or "offloaded" for wrong on every packet
    servers: tuple[str, ...] = ()
    pad_left: bool = False  # the session's name
    date_given: bool = False
    over_midnight: bool = False  # in UTC, where Tradelogiq's clock wraps
    nbbo: bool = False


@dataclass(frozen=True)
class Scenario:
    seed: int
    setup: Setup
    faults: tuple[Fault, ...]

    def __str__(self):
        setup = ", ".join(f"{name}={value}" for name, value in vars(self.setup).items())
        return "\n".join([f"  {setup}", *(f"  - {fault}" for fault in self.faults)])

    def all(self, *kinds, line=None):
        return [each for each in self.faults if each.kind in kinds and (not line or line in each.lines)]

    def random(self, purpose):
        """Each purpose has its own numbers, so that leaving one fault out does not change the others."""
        return Random(f"{self.seed} {purpose}")

    def without(self, fault):
        return replace(self, faults=tuple(each for each in self.faults if each is not fault))


def command_of(seed):
    return "listen" if seed % 3 == 2 else "convert"


def draw(seed, attempt=0):
    random = Random(f"{seed} {attempt}")
    setup = _setup(random, command_of(seed))
    faults = _Faults(random, setup).drawn()
    if any(fault.kind in CLOCK_FAULTS for fault in faults):  # nothing else could give the date
        setup = replace(setup, date_given=True, over_midnight=False)
    return Scenario(seed, setup, faults)


def _setup(random, command):
    choice, venue = random.choice, random.choice(["lynx", "lynx", "omega", "nasdaq"])
    long = random.random() < 0.02  # enough for a hole of over 1,000 messages
    over_midnight = venue != "nasdaq" and random.random() < 0.05
    servers = choice([(), ("retransmit",), ("retransmit",), ("snapshot",), ("retransmit", "snapshot")])
    return Setup(
        command=command,
        venue=venue,
        messages=random.randint(2200, 2800) if long else random.randint(40, 110),
        seconds=choice([1, 3, 8]),
        ending=choice(["event", "packet", "both", "both"]),
        lines=choice(["AB"] * 6 + ["A", "S", "S", "AS"]),
        packet_messages=30 if long else choice([1, 3, 8]),
        same_cuts=choice([True, False]),
        segment_bytes=choice([1460, 9000, 60_000] if long else [random.randint(1, 60), 100, 1460]),
        batch=choice([20, 1000] if long else [1, 5, 20, 1000, 1000]),
        checksums=choice(["right", "right", "zero", "offloaded"]) if command == "convert" else "zero",
        servers=servers if command == "listen" else (),
        pad_left=random.random() < 0.3,
        date_given=not over_midnight and choice([True, False]),
        over_midnight=over_midnight,
        nbbo=command == "convert" and venue == "lynx" and random.random() < 0.2 and not over_midnight,
    )


class _Faults:
    def __init__(self, random, setup):
        self.random, self.setup = random, setup
        self.udp = setup.lines.replace("S", "")
        self.edges = [0, setup.messages]

    def drawn(self):
        """A few kinds at a time: with all of them at once, everything is stale and little is tested."""
        faults = self._session_changes()
        menu = self._of_the_venue() | self._of_the_lines() | self._of_the_clock()
        menu |= self._of_a_capture() if self.setup.command == "convert" else self._of_a_listener()
        count = self.random.choice([1, 2, 2, 3, 4, 6])
        faults += [Fault(kind=kind, **menu[kind]) for kind in self.random.sample(list(menu), count)]
        if self.setup.command == "listen" and self.udp and self.random.random() < 0.5:
            faults.append(Fault(kind="outage", lines=self.udp, at=self._at(), messages=self._length()))
        if "S" in self.setup.lines and any(fault.kind in ("late_start", "lost_segment") for fault in faults):
            # The rule knows a row by its time or by its number, so one of them must be right.
            faults = [fault for fault in faults if fault.kind != "wild_stamp"]
        loses = any(fault.kind in ("loss", "outage", "late_start") for fault in faults)
        if self.setup.command == "convert" and self.udp and loses and self.random.random() < 0.3:
            faults.append(Fault(kind="snapshot", at=self._at()))
        return tuple(faults)

    def _session_changes(self):
        choice, faults = self.random.choice, []
        for _ in range(choice([0, 0, 0, 1, 1, 1, 2])):
            at = self.random.randrange(self.setup.messages)
            if min(abs(at - edge) for edge in self.edges) < SHORTEST_SESSION:
                continue
            self.edges.append(at)
            if self.random.random() < 0.2:
                faults.append(Fault(kind="standby", at=at))
                continue
            pause_ms = choice([LONGEST_JITTER_MS + 50, 1000, 6000])
            ending, renamed = choice(["none", "event", "packet", "both"]), self.random.random() < 0.3
            faults.append(Fault(kind="restart", at=at, pause_ms=pause_ms, ending=ending, renamed=renamed))
            if len(self.setup.lines) > 1 and self.random.random() < 0.3:
                faults.append(Fault(kind="old_heartbeats", lines=choice(self.udp), ms=choice([300, 2000])))
        return faults

    def _of_the_venue(self):
        return {"wild_stamp": {"at": self._at(), "hours": self.random.choice([1, 1, -1, 4])}}

    def _of_the_lines(self):
        choice, menu = self.random.choice, {}
        if self.udp:
            menu |= {
                "loss": {"lines": self._lines(), "rate": choice([0.02, 0.1, 0.3])},
                "outage": {"lines": self._lines(), "at": self._at(), "messages": self._length()},
                "jitter": {"lines": self._lines(), "ms": choice([2, 30, LONGEST_JITTER_MS])},
                "duplication": {"lines": self._lines(), "rate": choice([0.1, 1])},
            }
        if len(self.setup.lines) > 1:
            menu["lag"] = {"lines": choice(self.udp), "ms": choice([3, 100, 700, 3000])}
            menu["dead_line"] = {"lines": choice(self.udp), "at": self._at()}
        if self.udp == "AB":
            part = choice(["message", "message", "framing"])
            menu["flipped_bit"] = {"lines": choice("AB"), "at": self._at(), "part": part}
        if "S" in self.setup.lines:
            menu["disconnection"] = {"at": self._at(), "ms": choice([10, 1500])}
        return menu | {"late_start": {"at": self._at()}, "early_end": {"at": self._at()}}

    def _of_the_clock(self):
        seconds = self.random.choice([-1, 1]) * self.random.choice([2, 40, 3600, 18_000])
        return {"clock_step": {"at": self._at(), "seconds": seconds}}

    def _of_a_capture(self):
        choice = self.random.choice
        menu = {
            "wild_record": {"at": self._at(), "hours": choice([-1, 1]) * choice([1, 5, 30, 100_000])},
            "clock_from_1970": {"at": self._at()},
        }
        if "S" in self.setup.lines:
            menu["second_login"] = {"at": self._at(), "skips": choice([-1000, -3, 4])}
            menu["tcp_disorder"] = {"rate": choice([0.05, 0.3])}
            menu["lost_segment"] = {"at": self._at()}
        return menu

    def _of_a_listener(self):
        choice = self.random.choice
        menu = {
            "pause": {"at": self._at(), "seconds": choice([1, 14, 20]), "overflows": choice([True, False])},
            "sigterm": {"at": self._at(), "ms": choice([10, 500, 4000]), "journal": self._journal()},
            "kill": {"at": self._at(), "ms": choice([10, 500, 4000]), "journal": self._journal()},
        }
        if "retransmit" in self.setup.servers:
            menu["window"] = {"messages": self.random.randint(5, self.setup.messages)}
            menu["lost_replies"] = {"every": choice([2, 5])}
        if self.setup.servers:
            menu["server_outage"] = {"at": self._at(), "ms": choice([300, 1400, 1_000_000])}
        return menu

    def _at(self):
        """Often near the edge of a session, where most can go wrong."""
        near = self.random.choice(self.edges) + self.random.randint(-8, 8)
        at = near if self.random.random() < 0.3 else self.random.randrange(self.setup.messages)
        return min(max(at, 0), self.setup.messages - 1)

    def _length(self):
        return self.random.randint(1, self.random.choice([4, self.setup.messages // 2]))

    def _lines(self):
        return self.random.choice([*self.udp, self.udp])

    def _journal(self):
        return self.random.choice(["sound"] * 8 + ["emptied", "cut", "flipped", "deleted"])
