"""Pre-train with ET++, export, train a detector or a segmenter, resume it and evaluate it."""

import importlib.util
import runpy
import sys
from pathlib import Path

import pytest
import torch
from mmengine.hooks import RuntimeInfoHook

from mmet.cli import main
from mmet.engine.config.data_root import use_data_root
from tests import commands
from tests.transfer import shapes, tiny
from tests.transfer.tiny import mmet

pytestmark = pytest.mark.usefixtures('toolboxes')

TOOLS = Path(__file__).resolve().parents[2] / 'tools'
OPTION = 'model.backbone.init_cfg.checkpoint'

RETINANET = 'coco/retinanet_swin_t_1x'
CASCADE = 'coco/cascade_mask_rcnn_swin_t_1x'
UPERNET_SWIN = 'ade20k/upernet_swin_t_160k'
UPERNET_DEIT = 'ade20k/upernet_deit_s_80k'
METRICS = {
    RETINANET: ['coco/bbox_mAP'],
    CASCADE: ['coco/bbox_mAP', 'coco/segm_mAP'],
    UPERNET_SWIN: ['mIoU', 'aAcc'],
    UPERNET_DEIT: ['mIoU', 'aAcc'],
}


@pytest.fixture(scope='module')
def data(tmp_path_factory):
    root = tmp_path_factory.mktemp('data')
    return {'mmdet': shapes.write_coco(root / 'coco'), 'mmseg': shapes.write_ade20k(root / 'ade')}


@pytest.fixture(scope='module')
def pretrained(tmp_path_factory):
    """Gives the ET++ checkpoint that suits a transfer config, training it on first use."""
    root = tmp_path_factory.mktemp('pretrained')
    images, checkpoints = shapes.write_folders(root / 'images'), {}

    def checkpoint_for(name):
        model = 'deit_s' if 'deit' in name else 'swin_t'
        if model not in checkpoints:
            checkpoints[model] = tiny.pretrain(model, images, root / model)
        return checkpoints[model]

    return checkpoint_for


@pytest.fixture
def seen(monkeypatch):
    """Records the backbone before the latest run's first step, each step's number, and the latest metrics."""
    record = {}

    def spy(name, note):
        stock = getattr(RuntimeInfoHook, name)

        def method(self, runner, **kwargs):
            note(runner, **kwargs)
            stock(self, runner, **kwargs)

        monkeypatch.setattr(RuntimeInfoHook, name, method)

    def note_start(runner):
        state = runner.model.backbone.state_dict()
        record.update(backbone={key: tensor.clone() for key, tensor in state.items()}, steps=[])

    spy('before_train', note_start)
    spy('before_train_iter', lambda runner, **kwargs: record['steps'].append(runner.iter))
    for name in ('after_val_epoch', 'after_test_epoch'):
        spy(name, lambda runner, metrics: record.update(metrics=dict(metrics)))
    return record


def write_config(name, folder, data=None, steps=4):
    cfg = tiny.shrink(name)
    tiny.set_length(cfg, steps, interval=2)
    if data:
        use_data_root(cfg, data[cfg.default_scope])
    cfg.dump(folder / 'config.py')
    return folder / 'config.py', cfg.default_scope


def checkpoint_after(step, toolbox, work_dir):
    return work_dir / (f'iter_{step}.pth' if toolbox == 'mmseg' else f'epoch_{step // 2}.pth')


def weights_in(path):
    return torch.load(path, weights_only=True)['state_dict']


def scores(seen, name):
    return [seen['metrics'][metric] for metric in METRICS[name]]


@pytest.mark.parametrize('name', METRICS)
def test_from_pre_training_to_metrics(tmp_path, data, pretrained, seen, capsys, name):
    config, toolbox = write_config(name, tmp_path)
    exported, work_dir = tmp_path / 'backbone.pth', tmp_path / 'run'
    mmet('export', pretrained(name), exported, '--for', toolbox)
    assert 'EMA weights' in capsys.readouterr().out
    shared_flags = ['--data-root', data[toolbox], '--work-dir', work_dir]
    mmet('train', config, *shared_flags, '--cfg-options', f'{OPTION}={exported}')

    # By value, so that the check does not lean on our own renaming.
    start = [tensor for key, tensor in seen['backbone'].items() if key != 'pos_embed']
    for key, tensor in weights_in(pretrained(name)).items():
        if key.startswith('backbone.') and not key.startswith(('backbone.pos_embed', 'backbone.ln1.')):
            assert any(torch.equal(tensor, loaded) for loaded in start), key
    assert seen['steps'] == [0, 1, 2, 3]
    assert ' backbone tensors from ' in next(work_dir.glob('*/*.log')).read_text()
    last = checkpoint_after(4, toolbox, work_dir)
    stem = 'patch_embed.projection.weight'
    assert not torch.equal(weights_in(last)[f'backbone.{stem}'], seen['backbone'][stem])

    validated = scores(seen, name)
    assert all(0 <= score <= 100 for score in validated)
    del seen['metrics']
    mmet('test', config, last, *shared_flags)
    assert scores(seen, name) == validated

    del seen['metrics']
    if name == CASCADE:
        assert main(['test', str(config), str(last), *map(str, shared_flags), '--tta']) == 1
        assert 'masks' in capsys.readouterr().err
    else:
        mmet('test', config, last, *shared_flags, '--tta')
        assert all(0 <= score <= 100 for score in scores(seen, name))


@pytest.mark.parametrize('name', [RETINANET, UPERNET_DEIT])
@pytest.mark.parametrize('owner', ['ours', 'theirs'])
def test_our_tools_and_the_toolboxes_own_train_resume_and_test(
    tmp_path, data, pretrained, seen, monkeypatch, name, owner
):
    config, toolbox = write_config(name, tmp_path, data)
    their_tools = Path(importlib.util.find_spec(toolbox).origin).parent / '.mim' / 'tools'
    work_dir = tmp_path / 'run'
    option = ['--cfg-options', f'{OPTION}={pretrained(name)}']
    monkeypatch.setenv('LOCAL_RANK', '0')

    def run(script, *arguments):
        path = (TOOLS if owner == 'ours' else their_tools) / script
        monkeypatch.setattr(sys, 'argv', list(map(str, [path, config, *arguments, '--work-dir', work_dir])))
        try:
            runpy.run_path(str(path), run_name='__main__')
        except SystemExit as stop:
            assert not stop.code

    run('train.py', *option)
    last = checkpoint_after(4, toolbox, work_dir)
    last.unlink()
    run('train.py', *option, '--resume')
    assert seen['steps'] == [2, 3]
    halfway = weights_in(checkpoint_after(2, toolbox, work_dir))
    assert all(torch.equal(tensor, halfway[f'backbone.{key}']) for key, tensor in seen['backbone'].items())

    del seen['metrics']
    run('test.py', last, '--tta')
    assert all(0 <= score <= 100 for score in scores(seen, name))


def test_dist_train_spans_two_ranks(tmp_path, data, pretrained):
    config, toolbox = write_config(CASCADE, tmp_path, data, steps=2)
    flags = ['--work-dir', tmp_path / 'run', '--cfg-options', f'{OPTION}={pretrained(CASCADE)}']
    result = commands.run(TOOLS / 'dist_train.sh', config, 2, *flags)
    assert 'coco/segm_mAP' in result.stdout
    # Two ranks take the four images in one step.
    assert torch.load(tmp_path / 'run' / 'epoch_1.pth', weights_only=True)['meta']['iter'] == 1


def test_a_bad_checkpoint_stops_the_run_with_its_cause(tmp_path, data, pretrained, capsys):
    config, _ = write_config(RETINANET, tmp_path, data)
    (tmp_path / 'cut.pth').write_bytes(pretrained(RETINANET).read_bytes()[:50_000])
    causes = {
        None: f'{OPTION}=PATH',
        tmp_path / 'absent.pth': 'absent.pth does not exist',
        tmp_path / 'cut.pth': 'cut.pth is truncated',
        pretrained(UPERNET_DEIT): 'The file holds a DeiT',
    }
    for path, cause in causes.items():
        assert main(['train', str(config), '--work-dir', str(tmp_path), '--cfg-options', f'{OPTION}={path}']) == 1
        assert cause in capsys.readouterr().err
