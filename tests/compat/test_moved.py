import pickle
import sys

import pytest

import mmet
from tests.commands import run


def test_a_module_that_moved_whole_is_the_same_object():
    import mmet.engine.adapt.pipeline as old_pipeline
    import mmet.engine.progress as old_progress

    assert old_progress is mmet.engine.hooks.progress and old_progress.__name__ == 'mmet.engine.hooks.progress'
    assert old_pipeline is mmet.engine.config.adapt.pipeline


def test_a_pickle_that_names_an_old_path_opens():
    assert pickle.loads(b'cmmet.datasets.sampler\nCurriculumSampler\n.') is mmet.datasets.CurriculumSampler
    assert pickle.loads(b'cmmet.engine.loop\nCurriculumTrainLoop\n.') is mmet.engine.CurriculumTrainLoop


def test_old_paths_work_as_attributes_and_under_a_star_in_a_new_process():
    script = """
import mmet
assert mmet.engine.checkpointing.SafeCheckpointHook is mmet.engine.SafeCheckpointHook
from mmet.engine.recipe import *
from mmet.engine.config import *
print(find_parts.__module__, unwrap.__module__, load_config.__module__)
"""
    modules = run(sys.executable, '-c', script).stdout.split()
    assert modules == ['mmet.config_tree', 'mmet.engine.model_parts', 'mmet.engine.config.reading']


def test_a_name_that_never_was_is_still_an_error():
    with pytest.raises(ImportError):
        from mmet.engine.loop import Absent  # noqa: F401
    assert not hasattr(mmet.engine, 'absent')
