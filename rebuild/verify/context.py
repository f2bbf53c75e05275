"""The state shared by the comparisons of quotes, trades and halts."""

from typing import NamedTuple

from rebuild.verify.assumptions import Evidence
from rebuild.verify.findings import Findings
from rebuild.verify.rebuilt_feed import RebuiltFeed
from rebuild.verify.records import StringTable


class Comparison(NamedTuple):
    feeds: tuple[RebuiltFeed, RebuiltFeed]  # Level 2, then Level 1
    strings: StringTable
    tolerance_ns: int
    findings: Findings
    evidence: Evidence
