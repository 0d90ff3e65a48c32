"""The models, optimizers and pipelines that shipped configs build."""

from collections import defaultdict

import numpy as np
import pytest
import torch
from mmengine.dataset import Compose
from mmengine.registry import DefaultScope
from PIL import Image

from mmet.curriculum import use_stage
from mmet.datasets.loading.seeding import seed_step
from mmet.engine.config.reading import load_config
from mmet.engine.launch.runner import build_runner
from tests.configs.resolved import NAMES, model_of, plan_of
from tests.datasets.sources.trees import write_images
from tests.models.tiny import TINY, cpu_optimizer, initialised, shipped, tiny_config


def groups_by_name(cfg, model):
    groups = cpu_optimizer(cfg, model).optimizer.param_groups
    group_of = {id(parameter): group for group in groups for parameter in group['params']}
    return {name: group_of[id(parameter)] for name, parameter in model.named_parameters()}


def run(pipeline, path):
    with DefaultScope.overwrite_default_scope('mmpretrain'):
        return Compose(pipeline)(dict(img_path=str(path), gt_label=0))['inputs']


@pytest.mark.parametrize('name', ['finetune/cswin_b_224', 'finetune/cswin_l_384'])
def test_cswin_fine_tunes_on_22_levels(name):
    levels = defaultdict(set)
    for key, group in groups_by_name(shipped(name), model_of(name)).items():
        levels[group['lr']].add('.'.join(key.split('.')[1 : 5 if '.blocks.' in key else 4]))
    rates = sorted(levels)
    assert rates == pytest.approx([5e-5 * 0.9**n for n in range(21, -1, -1)])
    assert levels[rates[0]] == {'stages.0.embed'}
    assert levels[rates[1]] == {'stages.0.blocks.0', 'stages.0.blocks.1'}
    assert levels[rates[2]] == {'stages.1.embed', 'stages.1.blocks.0', 'stages.1.blocks.1'}
    assert levels[rates[20]] == {'stages.3.embed', 'stages.3.blocks.0', 'stages.3.blocks.1'}


@pytest.mark.parametrize('name', ['finetune/convnext_b_384', 'finetune/convnext_l_224'])
def test_convnext_fine_tunes_with_its_own_decay(name):
    rates = {group['lr'] for group in groups_by_name(shipped(name), model_of(name)).values()}
    assert sorted(rates) == pytest.approx([5e-5 * 0.8**n for n in range(13, -1, -1)])


@pytest.mark.parametrize('folder', ['baseline', 'et', 'et++'])
def test_swin_decays_its_bias_tables_and_lamb_has_the_authors_eps(folder):
    swin, caformer = (tiny_config(f'{folder}/{model}') for model in ('swin_t', 'caformer_s18'))
    groups = groups_by_name(swin, initialised(swin))
    assert {group['weight_decay'] for key, group in groups.items() if key.endswith('_table')} == {0.05}
    assert {group['weight_decay'] for key, group in groups.items() if 'norm' in key or key.endswith('bias')} == {0}
    assert {group['eps'] for group in groups_by_name(caformer, initialised(caformer)).values()} == {1e-6}


@pytest.mark.parametrize('name', ['baseline/resnet50', 'et/resnet50_plain', 'et++/resnet50'])
def test_resnet_starts_as_torchvisions(name):
    model = initialised(tiny_config(name))
    assert all((norm.weight == 1).all() for norm in model.modules() if isinstance(norm, torch.nn.BatchNorm2d))
    bound = model.head.fc.in_features**-0.5
    for values in (model.head.fc.weight, model.head.fc.bias):
        assert values.abs().max() <= bound and values.std().item() == pytest.approx(bound / 3**0.5, rel=0.1)


@pytest.mark.parametrize('name', [name for name in NAMES if name.endswith(('_384', '_512'))])
def test_large_sizes_are_tested_on_the_whole_image(tmp_path, name):
    image = Image.fromarray(np.random.default_rng(0).integers(256, size=(30, 70, 3), dtype=np.uint8))
    image.save(tmp_path / 'wide.png')
    size, cfg = int(name[-3:]), shipped(name)
    expected = np.asarray(image.resize((size, size), Image.BICUBIC))[..., ::-1]
    for loader in (cfg.val_dataloader, cfg.test_dataloader):
        assert np.array_equal(run(loader.dataset.pipeline, tmp_path / 'wide.png').permute(1, 2, 0), expected)


@pytest.mark.parametrize('name', [name for name in NAMES if name.startswith('ablation/deit_s')])
def test_a_magnitude_ablation_augments_as_a_baseline_of_that_magnitude_for_half_the_run(tmp_path, name):
    Image.fromarray(np.random.default_rng(0).integers(256, size=(40, 40, 3), dtype=np.uint8)).save(tmp_path / 'a.png')
    cfg, plan, baseline = shipped(name), plan_of(name), shipped('baseline/deit_s').train_pipeline
    assert [stage.size for stage in plan.stages] == [128 if 'b128' in name else 224, 224]
    assert [plan.passes(stage) for stage in plan.stages] == pytest.approx([150, 150], abs=0.01)

    def draws(pipeline, stage):
        with use_stage(stage):
            for seed in range(4):
                seed_step(seed, 0, 0)
                yield run(pipeline, tmp_path / 'a.png')

    for stage, magnitude in zip(plan.stages, (int(name[-1]), 9)):
        baseline[2].magnitude_level = magnitude
        ours = list(draws(cfg.train_pipeline, plan.step(stage.first_step).sample_stage))
        torch.testing.assert_close(ours, list(draws(baseline, plan_of('baseline/deit_s').step(0).sample_stage)))


@pytest.mark.parametrize('model', ['resnet50', 'convnext_t', 'swin_t'])
def test_a_224_config_for_own_data_trains(tmp_path, model):
    names = [f'{split}/{label}/{n}.png' for split in ('train', 'val') for label in 'ab' for n in range(2)]
    options = {
        'model.head.in_channels': 32,
        'train_cfg': dict(max_epochs=3, total_batch_size=2, val_interval=3),
        **{f'{split}_dataloader': dict(batch_size=2, num_workers=0) for split in ('train', 'val')},
        'work_dir': str(tmp_path / 'work'),
        'model_core_share': None,
    }
    cfg = load_config(f'custom/{model}_224px.py', options, write_images(tmp_path / 'data', *names))
    cfg.model.backbone.update(TINY[cfg.model.backbone.type])
    runner = build_runner(cfg)
    runner.train()
    assert runner.train_loop.plan.curriculum.sizes == ((160, 224) if model == 'convnext_t' else (96, 160, 224))
    assert runner.model.head.fc.out_features == 2 and list((tmp_path / 'work').glob('best_*.pth'))
