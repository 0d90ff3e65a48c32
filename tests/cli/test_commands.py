import codecs
import csv
import json
import pickle
import sys
from pathlib import Path

import mmpretrain
import pytest
import torch
from mmengine.config import Config
from mmengine.runner import Runner

from mmet.cli import main
from mmet.engine.config.reading import default_work_dir, load_config
from mmet.engine.hardware.devices import share_cores
from tests.commands import REPO, make_folder, run
from tests.engine.tiny import load, recorded, tiny_config

PLAN = ['plan', 'configs/et++/swin_t.py', '--dataset-size', '1281167', '--world-size', '8']
SMALL = ['train_dataloader.batch_size=2', 'train_dataloader.num_workers=0', 'val_dataloader.num_workers=0']

FRAGMENT = "_base_ = 'mmpretrain::resnet/resnet18_8xb32_in1k.py'\n"
FRAGMENT += (REPO / 'docs/stock-configs.md').read_text(encoding='utf-8').split('```python\n')[1].split('```')[0]


@pytest.fixture(scope='module')
def data(tmp_path_factory):
    return make_folder(tmp_path_factory.mktemp('data'))


def test_plan_shows_the_papers_passes(capsys, tmp_path):
    assert main([*PLAN, '--plot', str(tmp_path / 'plan.png')]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[3:6]]
    assert [(row[0], row[2], row[5]) for row in rows] == [
        ('96', '217.8', '4,096'),
        ('160', '156.8', '4,096'),
        ('224', '80.0', '4,096'),
    ]
    points = list(csv.DictReader((tmp_path / 'plan.csv').open()))
    last_stage = next(point for point in points if point['size'] == '224')
    assert float(last_stage['lr']) / 4e-3 == pytest.approx(0.41, abs=0.005)
    assert (tmp_path / 'plan.png').read_bytes().startswith(b'\x89PNG')


def test_plan_prints_nothing_but_json(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(['plan', 'et++/resnet50.py', '--dataset-size', '1,281,167', '--json']) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary['compute_speedup'] == pytest.approx(1.49, abs=0.03)
    assert [stage['steps'] for stage in summary['stages']] == [68118, 49045, 25023]


def test_plan_takes_the_budget_that_train_does(capsys):
    assert main(['plan', 'custom/resnet_112px.py', '--dataset-size', '6400', '--epochs', '7', '--json']) == 0
    assert json.loads(capsys.readouterr().out)['compute'] == pytest.approx(7, rel=0.02)


@pytest.mark.parametrize(
    ('arguments', 'message'),
    [
        (['train', 'custom/resnet_112px.py', '--data-root', 'no/such'], 'no/such'),
        (['train', 'et++/resnet50.py'], 'data/imagenet'),
        (['train', 'no_such.py'], 'There is no config no_such.py'),
        (['train', 'custom/resnet_112px.py', '--batch-size', 'most'], "unless it is 'auto'"),
        (['bench', 'mmpretrain::resnet/resnet18_8xb32_in1k.py'], '--curriculum'),
        (['bench', 'custom/resnet_112px.py', '--world-size', '0'], 'above 0'),
        (['plan', 'et++/resnet50.py'], '--dataset-size'),
        (['plan', 'mmpretrain::resnet/resnet18_8xb32_in1k.py', '--dataset-size', '9999'], '--curriculum'),
        (['plan', 'custom/pretrained.py', '--dataset-size', '1000', '--epochs', '0'], 'no stages'),
        ([*PLAN[:-1], '0'], 'above 0'),
        ([*PLAN[:-1], '3'], '3 ranks cannot share total_batch_size=4096'),
        ([*PLAN, '--cfg-options', 'train_cfg.curriculum=[(0.5,100),(0.5,224)]'], 'Use 96 or 128'),
        (['test', 'custom/resnet_112px.py', 'x.pth', '--out', 'x.json'], '--out-item metrics'),
        (['test', 'custom/resnet_112px.py', 'x.pth', '--tta', '--show-dir', 'd'], 'cannot draw'),
    ],
)
def test_a_mistake_gets_one_line(arguments, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(arguments) == 1
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith(f'mmet {arguments[0]}: error: ') and message in last


def test_configs_of_one_name_get_their_own_work_directories():
    assert default_work_dir(REPO / 'configs/et++/swin_t.py') == 'work_dirs/et++/swin_t'
    assert default_work_dir('baseline/swin_t.py') == 'work_dirs/baseline/swin_t'


@pytest.mark.parametrize('encode', [lambda text: codecs.BOM_UTF8 + text.encode(), lambda text: text.encode('utf-16')])
def test_a_config_saved_on_windows_reads_the_same(tmp_path, encode):
    (tmp_path / 'mine.py').write_bytes(encode("_base_ = 'mmet::et++/swin_t.py'\r\nwork_dir = 'é'\r\n"))
    cfg = load_config(tmp_path / 'mine.py')
    assert (cfg.work_dir, cfg.train_cfg.max_epochs) == ('é', 200)


@pytest.mark.parametrize('name', ['resnet', 'swin'])
def test_the_custom_configs_learn_a_folder_and_test_agrees(name, data, tmp_path):
    common = [f'custom/{name}_112px.py', '--data-root', str(data), '--work-dir', str(tmp_path)]
    assert main(['train', *common, '--amp', '--cfg-options', *SMALL, '--cfg-options', 'randomness.seed=0']) == 0
    history = [json.loads(line) for line in (tmp_path / 'history.jsonl').read_text().splitlines()]
    assert sorted({line['size'] for line in history}) == [48, 80, 112]
    assert history[-1]['metrics']['accuracy/top1'] == 100
    last = (tmp_path / 'last_checkpoint').read_text()
    assert main(['test', common[0], last, *common[1:], '--out', str(tmp_path / 'm.json'), '--out-item', 'metrics']) == 0
    assert json.loads((tmp_path / 'm.json').read_text()) == history[-1]['metrics']
    if name == 'resnet':
        assert main(['test', common[0], last, *common[1:], '--show-dir', str(tmp_path / 'shown'), '--interval=4']) == 0
        assert len(list((tmp_path / 'shown').iterdir())) == 1


def test_test_takes_the_ema_weights_whole_or_stops(tmp_path, capsys):
    config, checkpoint = str(tmp_path / 'tiny.py'), str(tmp_path / 'epoch_4.pth')
    tiny_config(tmp_path, custom_hooks=[dict(type='EMAHook', momentum=1e-6)]).dump(config)
    assert main(['train', config]) == 0
    assert main(['test', config, checkpoint, '--out', str(tmp_path / 'p.pkl')]) == 0
    scores = torch.stack([sample['pred_score'] for sample in pickle.loads((tmp_path / 'p.pkl').read_bytes())])
    assert scores.max() < 0.4  # This EMA is still the initial model; the trained one is sure of its classes.
    for change, message in [
        ('model.head.num_classes=4', 'size mismatch'),
        ('model.backbone.norm=True', 'lacks'),
    ]:
        assert main(['test', config, checkpoint, '--cfg-options', change]) == 1
        assert message in capsys.readouterr().err


def test_a_job_that_always_passes_resume_still_starts_from_its_load_from(tmp_path):
    config = str(tmp_path / 'tiny.py')
    tiny_config(tmp_path / 'first').dump(config)
    assert main(['train', config]) == 0
    options = [
        f'load_from={tmp_path}/first/epoch_4.pth',
        'optim_wrapper.optimizer.lr=0',
        'param_scheduler=None',
    ]
    for _ in range(2):
        assert (
            main(
                [
                    'train',
                    config,
                    '--resume',
                    '--work-dir',
                    str(tmp_path / 'second'),
                    '--cfg-options',
                    *options,
                ]
            )
            == 0
        )
    torch.testing.assert_close(*(load(tmp_path / name / 'epoch_4.pth')['state_dict'] for name in ('first', 'second')))


def fragment_options(data):
    options = {'train_cfg.max_epochs': 1, 'train_dataloader.batch_size': 2, 'model.backbone.base_channels': 8}
    options['model.head.in_channels'] = 64
    for split in ('train', 'val'):
        loader = f'{split}_dataloader'
        options.update({f'{loader}.num_workers': 1, f'{loader}.dataset.data_root': str(data)})
        options[f'{loader}.dataset.classes'] = ['green', 'red']
    return options


def test_the_manuals_fragment_trains_under_a_stock_runner(data, tmp_path):
    (tmp_path / 'mine.py').write_text(FRAGMENT)
    cfg = Config.fromfile(str(tmp_path / 'mine.py'))
    cfg.merge_from_dict({**fragment_options(data), 'work_dir': str(tmp_path), 'custom_hooks': [dict(type='Recorder')]})
    runner = Runner.from_cfg(cfg)
    runner.train()
    assert [step['size'] for step in recorded(runner).steps] == [96] * 4 + [160] * 3 + [224] * 2


def test_the_manuals_fragment_trains_under_mmpretrains_own_tool(data, tmp_path):
    (tmp_path / 'mine.py').write_text(FRAGMENT)
    tool = Path(mmpretrain.__file__).parent / '.mim/tools/train.py'
    options = [f'{key}={value}' for key, value in fragment_options(data).items()]
    run(sys.executable, tool, 'mine.py', '--cfg-options', *options, cwd=tmp_path)
    assert load(tmp_path / 'work_dirs/mine/epoch_1.pth')['meta']['iter'] == 9


def test_the_demo_runs_on_a_folder(data, tmp_path, capsys):
    assert main(['demo', '--data-root', str(data), '--work-dir', str(tmp_path), '--epochs', '12']) == 0
    report = json.loads((tmp_path / 'report.json').read_text())
    assert [run['final']['compute'] for run in report['runs']] == pytest.approx([12, 2], abs=0.13)
    said = ''.join(capsys.readouterr())
    assert not any(word in said for word in ('synthetic', '--data-root', 'data/custom', 'changed'))


@pytest.mark.parametrize(('variable', 'expected'), [(None, [4]), ('8', [])])
def test_a_cpu_run_leaves_cores_to_the_loader(monkeypatch, variable, expected):
    chosen = []
    monkeypatch.setattr('mmet.engine.devices.lacks_accelerator', lambda: True)
    monkeypatch.setattr('os.sched_getaffinity', lambda _: range(8), raising=False)
    monkeypatch.setattr(torch, 'get_num_threads', lambda: 8)
    monkeypatch.setattr(torch, 'set_num_threads', chosen.append)
    monkeypatch.setenv('OMP_NUM_THREADS', variable) if variable else monkeypatch.delenv('OMP_NUM_THREADS')
    share_cores(0.5)
    assert chosen == expected
