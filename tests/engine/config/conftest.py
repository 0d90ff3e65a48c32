import gc

import pytest


@pytest.fixture(scope='module', autouse=True)
def cheap_collections():
    """Each dataset and each trial collects garbage, which takes longer than a tiny run with torch's heap."""
    gc.freeze()
    yield
    gc.unfreeze()
