"""What the comparisons of the two feeds share."""

from typing import NamedTuple

from rebuild.verify.assumptions import Evidence
from rebuild.verify.findings import Findings
from rebuild.verify.rows import Words
from rebuild.verify.witness import Witness


class Comparison(NamedTuple):
    feeds: tuple[Witness, Witness]  # Level 2, then Level 1
    words: Words
    tolerance_ns: int
    findings: Findings
    evidence: Evidence
