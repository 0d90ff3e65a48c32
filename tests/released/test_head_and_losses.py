"""A released solved head and its export for timm, and the losses of shipped configs."""

import csv
import json
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import mmet
from mmet.cli import main
from tests.released.configs import FOLDER_CONFIG, HEAD_FLAGS
from tests.released.losses import SHIPPED, losses_of, platform_name

STEM = 'backbone.timm_model.conv1.0.weight'
# Another processor rounds otherwise. These runs magnify that, and stay within 1e-4 for only so many steps; the others
# do to the end. To see it, set ATEN_CPU_CAPABILITY=avx2 and ONEDNN_MAX_CPU_ISA=AVX2 on a processor with AVX-512.
STEADY_STEPS = {'custom/resnet_112px_muon.py': 3, 'et/resnet18_plain.py': 1}


@pytest.fixture(params=[path.parent for path in Path(__file__).parent.glob('*/head')], ids=lambda path: path.name)
def stored(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / 'stored'))


def scores_in(path):
    with open(path, encoding='utf-8-sig') as file:
        return {(row[0], row[1]): float(row[2]) for row in list(csv.reader(file))[1:]}


def test_a_solved_head_predicts_as_the_release_did(stored):
    assert main(['predict', 'head', 'photos', '--out', 'now.csv']) == 0
    assert scores_in('now.csv') == pytest.approx(scores_in('head.csv'), abs=2e-4)


def test_an_export_for_timm_starts_a_run(stored):
    mmet.train(FOLDER_CONFIG, work_dir='run', epochs=0, pretrained='timm', **HEAD_FLAGS)
    stems = [torch.load(next(Path(run).glob('*.pth')))['state_dict'][STEM] for run in ('run', 'head')]
    torch.testing.assert_close(*stems)


def test_a_solved_head_exports_the_same_weights_and_can_be_trained_on(stored):
    assert main(['export', 'head', 'again', '--for', 'timm']) == 0
    torch.testing.assert_close(load_file('again/model.safetensors'), load_file('timm/model.safetensors'))
    mmet.train(FOLDER_CONFIG, work_dir='head', extend=1, **HEAD_FLAGS)
    assert json.loads(Path('head/extend_1/run.json').read_text())['finished']


@pytest.mark.parametrize('config', SHIPPED)
def test_a_shipped_config_has_the_losses_of_the_release(stored, config):
    released, losses = json.loads(Path('losses.json').read_text()), losses_of(config, 'photos', 'run')
    if released['platform'] == platform_name():
        assert losses == released['losses'][config]
    else:
        steps = slice(STEADY_STEPS.get(config))
        assert len(losses) == len(released['losses'][config])
        assert losses[steps] == pytest.approx(released['losses'][config][steps], rel=0.02)
