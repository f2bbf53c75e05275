# cython: language_level=3
# mypy: disable-error-code="attr-defined, has-type, valid-type, index"
"""Fits the NBBO's clock to the feed's, from the latest bursts of repricing and the quotes that explain them.

Prices recur, so several quotes may explain one burst, and none explains an owner's amendment. The offset is
therefore found by least median distance, and then followed by a running median, which tracks drift. The fit
is `locked` while it explains most bursts, and nearly all of those in which orders moved together.
"""

import cython
from cython.cimports.libc.stdint import int64_t
from cython.cimports.libc.stdlib import llabs
from cython.cimports.rebuild.lynx.clock_fit import SAMPLES, Sample
from cython.cimports.rebuild.lynx.market import INSTANT_NS

FEWEST = cython.declare(cython.int, 12)  # explained bursts that make a fit
FOLLOWED = cython.declare(cython.int, 16)  # the bursts in the running median
REFIT_EVERY = cython.declare(cython.int, 8)  # bursts, once the ring is full and while the fit holds
OUTLIER = cython.declare(cython.int, 5)  # median distances
WIDEST_NS = cython.declare(int64_t, 20_000_000)  # with more scatter, some quote fits any burst by chance
FAR_NS = cython.declare(int64_t, 1 << 50)


class ClockFit:
    """`offset_ns` is positive if quotes are late. Each is within `tolerance_ns` of that while `locked`."""

    def add(self, sample: cython.pointer[Sample]) -> cython.bint:
        """Takes a burst, and returns whether the fit as it stood explains it."""
        distance_ns: int64_t = llabs(nearest(sample, self.offset_ns) - self.offset_ns)
        explained: cython.bint = self.locked and distance_ns <= self.tolerance_ns + INSTANT_NS
        self.count += 1
        self.recent(0)[0] = sample[0]
        if self.count <= SAMPLES or self.count % REFIT_EVERY == 0 or (self.locked and not explained):
            count: cython.int = min(self.count, SAMPLES)
            if not self.locked:
                self.search(count)
            self.refit(count)
        return explained

    def forget(self) -> cython.void:
        self.count, self.locked = 0, False

    def recent(self, age: cython.int) -> cython.pointer[Sample]:
        return cython.address(self.samples[(self.count - 1 - age) % SAMPLES])

    def search(self, count: cython.int) -> cython.void:
        """Tries each offset that the last few bursts suggest. Of equally good ones, the smallest wins."""
        least: int64_t = FAR_NS // 2
        age: cython.int
        choice: cython.int
        for age in range(min(count, REFIT_EVERY)):
            for choice in range(self.recent(age).count):
                offset_ns: int64_t = self.recent(age).offsets_ns[choice]
                cost: int64_t = self.median_distance(count, offset_ns) + llabs(offset_ns) // 1_000
                if cost < least:
                    least, self.offset_ns = cost, offset_ns

    def refit(self, count: cython.int) -> cython.void:
        offsets_ns = cython.declare(int64_t[64])
        found: cython.int = 0
        age: cython.int
        for age in range(min(count, FOLLOWED)):
            if self.recent(age).count:
                offsets_ns[found] = nearest(self.recent(age), self.offset_ns)
                found += 1
        if found:
            self.offset_ns = median(offsets_ns, found)

        bound_ns: int64_t = min(OUTLIER * self.median_distance(count, self.offset_ns), FAR_NS // 2)
        explained: cython.int = 0
        together: cython.int = 0
        missed: cython.int = 0
        self.scatter_ns = 0
        for age in range(count):
            distance_ns: int64_t = llabs(nearest(self.recent(age), self.offset_ns) - self.offset_ns)
            together += self.recent(age).together
            if distance_ns <= bound_ns + INSTANT_NS:
                explained += 1
                self.scatter_ns = max(self.scatter_ns, distance_ns)
            else:
                missed += self.recent(age).together
        self.locked = (
            explained >= max(FEWEST, count // 2 + 1)
            and missed <= 1 + together // 10
            and self.scatter_ns <= WIDEST_NS
        )
        # The fewer the bursts, the likelier that a wider one is still to come.
        self.tolerance_ns = self.scatter_ns + self.scatter_ns * 8 // explained if self.locked else 0

    def median_distance(self, count: cython.int, offset_ns: int64_t) -> int64_t:
        distances_ns = cython.declare(int64_t[64])
        age: cython.int
        for age in range(count):
            distances_ns[age] = llabs(nearest(self.recent(age), offset_ns) - offset_ns)
        return median(distances_ns, count)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def nearest(sample: cython.pointer[Sample], offset_ns: int64_t) -> int64_t:
    """The sample's offset that is closest to this one, or FAR_NS if it has none."""
    closest: int64_t = FAR_NS
    choice: cython.int
    for choice in range(sample.count):
        if llabs(sample.offsets_ns[choice] - offset_ns) < llabs(closest - offset_ns):
            closest = sample.offsets_ns[choice]
    return closest


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def median(values: cython.pointer[int64_t], count: cython.int) -> int64_t:
    """Sorts the few values by insertion."""
    i: cython.int
    for i in range(1, count):
        value: int64_t = values[i]
        place: cython.int = i
        while place and values[place - 1] > value:
            values[place] = values[place - 1]
            place -= 1
        values[place] = value
    return values[count // 2]
