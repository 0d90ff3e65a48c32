"""Two ranks on two GPUs. Their twins on gloo are in tests/engine/launch."""

import json
import sys

import pytest
import torch

from tests.commands import REPO, free_port, run
from tests.engine.tiny import HARD, assert_same_checkpoint, load, train

pytestmark = pytest.mark.cuda

EXACT = dict(randomness__deterministic=True, train_cfg__max_epochs=2)
PLAIN = dict(EXACT, optim_wrapper__optimizer=dict(_delete_=True, type='SGD', lr=0.1, momentum=0.9))
EMA = dict(type='EMAHook', momentum=0.1)
MIXED = dict(EXACT, **HARD, optim_wrapper__type='AmpOptimWrapper', train_cfg__infobatch={}, custom_hooks=[EMA])


@pytest.fixture(scope='module')
def runs(tmp_path_factory):
    if torch.cuda.device_count() < 2:
        pytest.skip('needs two GPUs')
    root = tmp_path_factory.mktemp('nccl')
    jobs = {
        'two': dict(PLAIN, train_dataloader__batch_size=2, train_cfg__total_batch_size=8),
        'whole': MIXED,
        'stopped': dict(MIXED, custom_hooks=[EMA, dict(type='Mishap', at=1, what='SIGTERM', rank=1)]),
        'stopped/': dict(MIXED, resume=True),  # The same work directory.
        'diverged': dict(custom_hooks=[dict(type='Mishap', at=1, what='nan', rank=1)]),
    }
    (root / 'jobs.json').write_text(json.dumps({f'{root}/{name}': job for name, job in jobs.items()}))
    torchrun = ['torch.distributed.run', '--nproc_per_node=2', '--master_addr=127.0.0.1']
    script = [REPO / 'tests/engine/launch/ranks.py', root / 'jobs.json']
    run(sys.executable, '-m', *torchrun, f'--master_port={free_port()}', *script, NVIDIA_TF32_OVERRIDE='0')
    return root


def outcomes(folder):
    return [json.loads((folder / f'rank{rank}.json').read_text())['outcome'] for rank in range(2)]


def test_two_gpus_give_the_updates_of_one(runs, monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, 'allow_tf32', False)
    alone = train(runs / 'one', **PLAIN).model.cpu().state_dict()
    torch.testing.assert_close(dict(load(runs / 'two/epoch_2.pth')['state_dict']), dict(alone), rtol=1e-3, atol=1e-4)


def test_float16_with_infobatch_stops_on_one_ranks_sigterm_and_resumes_bit_for_bit(runs):
    assert list((runs / 'stopped').glob('iter_*.pth')) and outcomes(runs / 'stopped') == ['finished'] * 2
    assert_same_checkpoint(runs / 'whole/epoch_2.pth', runs / 'stopped/epoch_2.pth')


def test_both_ranks_stop_when_one_diverges(runs):
    assert [outcome.partition(':')[0] for outcome in outcomes(runs / 'diverged')] == ['DivergedError'] * 2
