import gc

import pytest

from mmet.engine.loop.heap import frozen_heap


@pytest.fixture(autouse=True)
def nothing_frozen():
    gc.unfreeze()


def is_watched(value):
    return any(other is value for other in gc.get_objects())


def test_the_collector_skips_older_objects_until_the_block_ends_even_by_an_error():
    older = []
    with pytest.raises(KeyError), frozen_heap():
        assert not is_watched(older) and is_watched([])
        raise KeyError
    assert is_watched(older)


def test_a_heap_that_the_caller_froze_stays_as_it_was():
    older = []
    gc.freeze()
    newer = []
    with frozen_heap():
        pass
    assert not is_watched(older) and is_watched(newer)
