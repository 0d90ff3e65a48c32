import gc
import os
import sys
from pathlib import Path

import pytest

os.environ.setdefault('OMP_NUM_THREADS', '1')
os.environ.setdefault('MPLBACKEND', 'Agg')

SHARED = Path(os.environ.get('MMET_SHARED', Path(__file__).resolve().parents[2] / 'shared'))


def pytest_configure():
    import torch

    from tests.nccl_rules import enforce

    enforce()
    if not torch.cuda.is_available():  # Or a torch that cannot use the machine's GPUs would stop every run.
        os.environ['CUDA_VISIBLE_DEVICES'] = ''


def pytest_runtest_setup(item):
    import torch

    if item.get_closest_marker('cuda') and not torch.cuda.is_available():
        pytest.skip('needs a GPU')


@pytest.fixture(scope='session', autouse=True)
def private_cache(tmp_path_factory):
    os.environ['MMET_CACHE_DIR'] = str(tmp_path_factory.mktemp('cache'))


@pytest.fixture(scope='session')
def shared():
    """The folder of photographs and reference figures that is kept outside the repository."""
    if not (SHARED / 'reference').is_dir():
        pytest.skip('needs the photographs and reference files: set MMET_SHARED to their folder')
    return SHARED


@pytest.fixture(scope='session')
def transformers_folder():
    """Where `make test` installs Transformers. A test adds it to its path, or to that of a command."""
    if not (folder := Path(sys.prefix, 'transformers')).is_dir():
        pytest.skip('needs Transformers: run `make test`')
    return folder


@pytest.fixture(scope='session', autouse=True)
def quick_runners():
    """Each Runner asks the compilers for their versions and prettifies its config: longer than a tiny run."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr('mmengine.runner.runner.collect_env', dict)
        for module in ('mmengine.config.config', 'yapf.yapflib.yapf_api'):  # The OneDL fork imports it late.
            patch.setattr(f'{module}.FormatCode', lambda text, **_: (text, False), raising=False)
        yield


@pytest.fixture(scope='module', autouse=True)
def no_leftover_runner():
    """A Runner's scope, logger and visualiser stay current. Each file starts without, whatever ran before it."""
    # Not at the top: torch must see OMP_NUM_THREADS first.
    from mmengine import DefaultScope, MessageHub, MMLogger
    from mmengine.visualization import Visualizer

    for manager in (DefaultScope, MMLogger, MessageHub, Visualizer):
        manager._instance_dict.clear()


@pytest.fixture(scope='module', autouse=True)
def cheap_collections(no_leftover_runner):
    """Each stock dataset collects garbage, which takes longer than a tiny run if it has to walk torch's heap."""
    gc.collect()
    gc.freeze()
