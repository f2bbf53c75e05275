import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from pcaps.base.thread_priority import lower_priority


def standing():
    return os.sched_getscheduler(0), os.getpriority(os.PRIO_PROCESS, 0)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux schedules each thread by itself")
def test_only_the_calling_thread_gets_a_lower_priority():
    policy, niceness = standing()
    with ThreadPoolExecutor(1, initializer=lower_priority, initargs=(3,)) as writer:
        assert writer.submit(standing).result() == (os.SCHED_BATCH, min(niceness + 3, 19))
    assert standing() == (policy, niceness)
