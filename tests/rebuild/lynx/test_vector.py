import numpy as np
import pytest

from rebuild.lynx.vector import Vector


def whole(vector):
    return np.frombuffer(vector.filled().base, np.int64)


@pytest.mark.parametrize("is_viewed", [False, True], ids=["moved", "copied, as a view is in use"])
def test_a_vector_that_grows_keeps_its_records_and_adds_zeros(is_viewed):
    vector, count = Vector(np.dtype("i8")), 1 << 18
    vector.prepare(count)
    whole(vector)[:] = np.arange(count)
    views = [whole(vector)] * is_viewed
    vector.prepare(3 * count)
    assert all((each[:count] == np.arange(count)).all() for each in (*views, whole(vector)))
    assert len(whole(vector)) == 3 * count
    assert not whole(vector)[count:].any()
