"""What would go wrong in a step on a GPU, found without one."""

import json
import sys

import pytest
import torch
from mmengine.utils import digit_version

from tests.commands import run

pytestmark = pytest.mark.skipif(
    torch.version.cuda is None or digit_version(torch.__version__)[:2] < (2, 14),
    reason='fakes CUDA through the internals of a CUDA build of torch 2.14 or later',
)

# Each family, and each mode with one of them.
CONFIGS = [
    'et++/swin_t_fast',
    'et++/convnext_t',
    'et++/caformer_s18',
    'et++/pvt_t',
    'et++/cswin_t_replay',
    'et++/resnet50_infobatch',
    'et/deit_t',
    'baseline/resnet18_plain',
    'finetune/cswin_t_fixres',
    'mae/vit_b_hog',
    'mae/vit_b_pixel',
    'mae/vit_b_finetune',
    'custom/resnet_112px',
    'et++/swin_t_fast:muon',
    'custom/resnet_112px:muon',
]
# The scaler has to ask the device before it calls LAMB. A fused optimizer skips a step by itself.
SCALER_WAITS = {'et++/caformer_s18': 1}
PLANTED_IN = 'baseline/resnet18_plain'
FOUND_AS = dict(
    host_tensor='wrong device: add is given a tensor of the host at rehearsal/rehearse.py',
    item='wait: reads a value at rehearsal/rehearse.py',
    to_host='wait: copies to the host at rehearsal/rehearse.py',
    from_list='wait: copies between host and device at rehearsal/rehearse.py',
    host_index='wait: indexes with a tensor of the host at rehearsal/rehearse.py',
    mask='wait: the shape that index returns depends on values at rehearsal/rehearse.py',
    detached='no gradient: head.fc.weight',
)


@pytest.fixture(scope='module')
def results():
    planted = [f'{PLANTED_IN}:{fault}' for fault in FOUND_AS]
    lines = run(sys.executable, '-m', 'tests.rehearsal.rehearse', *CONFIGS, *planted).stdout.splitlines()
    return {result['config']: result for result in (json.loads(line) for line in lines if line.startswith('{'))}


@pytest.mark.parametrize('name', CONFIGS)
def test_a_step_keeps_to_the_device_reaches_every_parameter_and_does_not_wait(results, name):
    assert not results[name]['faults'], '\n'.join(results[name]['faults'])
    assert results[name]['scaler_waits'] == SCALER_WAITS.get(name, 0)


@pytest.mark.parametrize('name', CONFIGS[:3])
def test_a_step_in_the_shipped_precision_has_at_most_200_other_operators(results, name):
    assert results[name]['operators'] <= 200


def test_with_muon_it_has_at_most_400(results):
    assert 200 < results['et++/swin_t_fast:muon']['operators'] <= 400


@pytest.mark.parametrize('fault', FOUND_AS)
def test_a_planted_fault_is_found(results, fault):
    assert any(line.startswith(FOUND_AS[fault]) for line in results[f'{PLANTED_IN}:{fault}']['faults'])
