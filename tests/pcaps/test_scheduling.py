import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from pcaps.scheduling import step_aside


def standing():
    return os.sched_getscheduler(0), os.getpriority(os.PRIO_PROCESS, 0)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux schedules each thread by itself")
def test_a_writer_and_the_writers_that_it_starts_step_aside_once_and_alone():
    def start_another():
        with ThreadPoolExecutor(1, initializer=step_aside) as inner:
            return standing(), inner.submit(standing).result()

    policy, niceness = standing()
    with ThreadPoolExecutor(1, initializer=step_aside) as outer:
        assert outer.submit(start_another).result() == ((os.SCHED_BATCH, min(niceness + 10, 19)),) * 2
    assert standing() == (policy, niceness)
