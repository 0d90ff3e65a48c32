import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import torch.distributed as dist

from mmet.engine.hardware.rendezvous import meet


def test_a_rank_waits_for_longer_than_the_stores_own_limit(tmp_path):
    arrived = []

    def rank(number):
        store = dist.FileStore(str(tmp_path / 'store'), 3)
        store.set_timeout(timedelta(milliseconds=1))
        time.sleep(1.2 if number == 2 else 0)
        arrived.append(number)
        meet(store, 'index', 3)
        return len(arrived)

    with ThreadPoolExecutor(3) as ranks:
        assert list(ranks.map(rank, range(3))) == [3, 3, 3]
