"""A few of the fuzzer's inputs, without the sanitizers. `make fuzz` runs a million with them."""

import random
from contextlib import suppress

import pytest

import lynxbook
from itch.framing import length_prefixed
from tests.fuzz import seeds
from tests.fuzz.targets import SHARES
from tests.pcaps.forms import saved


@pytest.mark.parametrize("target", SHARES, ids=lambda target: target.__name__)
def test_spoilt_input_is_read_or_refused(target, tmp_path):
    count, read = SHARES[target] + 6, 0
    for number in range(count):
        with suppress(lynxbook.LynxbookError):
            target(random.Random(number), tmp_path)
            read += 1
    assert read > count // 3, "most mutations should get past the first checks"


def test_the_seeds_reach_every_action_of_the_book(tmp_path):
    path = saved(tmp_path, length_prefixed(seeds.messages("lynx", 0, count=300)))
    with pytest.warns(UserWarning):  # noqa: PT030 - they make little sense together, in many ways
        batches = list(lynxbook.batches(path, venue="lynx", date=seeds.DAY))
    actions = {
        action for table, batch in batches if table == "orders" for action in batch["action"].to_pylist()
    }
    assert actions == {"add", "execute", "cancel", "delete", "replace"}
