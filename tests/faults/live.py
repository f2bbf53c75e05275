"""Runs `listen` through a scenario, with its pauses, stops and restarts, on the network in memory."""

import shutil
from unittest.mock import patch

import lynxbook
from rebuild.live.set_aside import set_aside
from tests.faults import lines
from tests.faults.day import DATE, MS, SECOND
from tests.faults.live_evidence import RETRY_NS, Timeline, live_evidence
from tests.faults.network import Network
from tests.faults.outcome import TABLES, Outcome, manifests, read_rows
from tests.faults.rule import BrokenRuleError
from tests.faults.servers import ADDRESSES, SERVERS

LONGEST_AFTERMATH_NS = 60 * SECOND  # from the last packet or fault until the listener must have settled


def run_listen(scenario, day, folder):
    setup, timeline, out = scenario.setup, Timeline(scenario, day), folder / "out"
    wake_ns = min(setup.batch * MS // 4, 20 * MS)
    network = Network(timeline.runs[0].span.start, {}, wake_ns, setup.batch, max(setup.segment_bytes, 40))
    names = [*setup.servers, *["soup"] * ("S" in setup.lines)]
    servers = {name: SERVERS[name](scenario, day, network) for name in names}
    network.servers.update({ADDRESSES[name]: server for name, server in servers.items()})

    packets = [
        packet for packet in lines.delivered(scenario, day, timeline.calm_ns) if timeline.hears(packet.ns)
    ]
    if len(timeline.runs) == 1:  # a second run could not compare its copy with the first run's
        packets = lines.with_flipped_bits(scenario, day, packets)
    for packet in packets:
        network.at(packet.ns, network.deliver, lines.SENDER, lines.GROUPS[packet.line], packet.payload)
    for pause in timeline.pauses:
        network.at(pause.start, network.pause, len(pause))
    for fault in scenario.all("clock_step"):
        network.at(day.time_of(fault), setattr, network, "clock_error_ns", fault.seconds * SECOND)

    options = {name: "{}:{}".format(*ADDRESSES[name]) for name in servers} | {
        "lines": ["{}:{}".format(*lines.GROUPS[line]) for line in setup.lines.replace("S", "")],
        "venue": setup.venue,
        "date": DATE if setup.date_given else None,
        "tables": TABLES,
        "prices": "float",
        "gap_timeout": "10s",
        "publish_every": f"{setup.seconds * 400}ms" if len(timeline.runs) > 1 else "60s",
    }
    quiet_ns = max([timeline.calm_ns, *(packet.ns for packet in packets)])
    if "soup" in servers and len(day.sessions) > 1:  # the listener finds the next session by polling
        quiet_ns += RETRY_NS
    with network.installed(), patch("rebuild.live.day.PREPARED_ORDERS", 16):
        _Operator(scenario, network, out, options, quiet_ns).follow(timeline)
    evidence = live_evidence(scenario, day, timeline, packets, servers)
    days = [lynxbook.DaySummary.of_skipped(manifest) for manifest in manifests(out)]
    incomplete = not all(manifest["complete"] for manifest in manifests(out))
    return evidence, Outcome(out, lynxbook.Summary(days), read_rows(out), incomplete)


class _Operator:
    """Starts and stops the listener. If it refuses a finished day's damaged journal, overwrites the day."""

    def __init__(self, scenario, network, out, options, quiet_ns):
        self._scenario, self._network, self._out, self._options = scenario, network, out, options
        self._quiet_ns = quiet_ns
        self._damaged = None

    def follow(self, timeline):
        def noted_set_aside(store, day):
            if not self._damaged:
                raise BrokenRuleError("a sound day was set aside", day)
            timeline.day_begun_again(self._network.now_ns)
            return set_aside(store, day)

        for run in timeline.runs:
            self._network.run_until(run.span.start)
            try:
                with patch("rebuild.live.writer.set_aside", noted_set_aside):
                    self._listen(run)
            except lynxbook.LynxbookError as error:
                if not self._damaged:
                    raise
                if self._damaged.name not in str(error):
                    raise BrokenRuleError("a refusal does not name the damaged journal", error) from error
                timeline.day_begun_again(self._network.now_ns)
                self._listen(run, overwrite=True)
            if run.stop and run.stop.journal != "sound":
                self._damage_journal(run.stop)

    def _listen(self, run, overwrite=False):
        network, survivor = self._network, self._out.with_name("killed")
        shutil.rmtree(survivor, ignore_errors=True)  # of a run that was refused as it was killed
        listener = lynxbook.listen(self._out, overwrite=overwrite, **self._options)
        is_killed, running = run.stop and run.stop.kind == "kill", True

        def stop():
            if not running:
                return
            if is_killed:  # whatever the listener writes from here on is thrown away
                shutil.copytree(self._out, survivor)
            listener.stop()
            network.is_interrupted = True

        def stop_if_settled():
            if listener.status.state == "ended" and not listener.status.stale:
                stop()
            else:
                network.at(network.now_ns + SECOND, stop_if_settled)

        network.at(min(run.span.stop, self._quiet_ns + LONGEST_AFTERMATH_NS), stop)
        if run.span.stop > self._quiet_ns:
            network.at(self._quiet_ns + SECOND, stop_if_settled)
        try:
            listener.run()
        finally:
            running = False
        if is_killed:
            shutil.rmtree(self._out)
            survivor.rename(self._out)

    def _damage_journal(self, stop):
        random, files = self._scenario.random("journal"), sorted(self._out.glob("_journals/*/*/*.journal"))
        if not files:
            return
        self._damaged = random.choice(files)
        content = bytearray(self._damaged.read_bytes())
        self._damaged.unlink()
        if stop.journal == "flipped" and content:
            content[random.randrange(len(content))] ^= 1 << random.randrange(8)
        kept = {"emptied": 0, "cut": random.randrange(len(content) or 1), "flipped": len(content)}
        if stop.journal != "deleted":
            self._damaged.write_bytes(content[: kept[stop.journal]])
