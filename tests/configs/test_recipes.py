"""What each shipped config resolves to."""

import numpy as np
import pytest
from mmpretrain.registry import TRANSFORMS

from mmet.engine.planning.lr_curve import learning_rates
from mmet.engine.planning.settings import plan_from_config
from tests.configs.figures import IMAGENET_1K, IMAGENET_22K
from tests.configs.resolved import IMAGENET_SIZE, NAMES, model_of, parameters_of, plan_of
from tests.models.tiny import shipped

SHRINKERS = {'LanczosLowFreqResize', 'LoadLowFreqResizedCrop', 'PlainDownsample'}


def steps_of(cfg):
    return [step.type for step in cfg.train_pipeline]


def sizes_of(name):
    return [stage.size for stage in plan_of(name).stages]


def warmup_passes(name):
    """The passes over the data after which the built schedulers reach their peak."""
    cfg, plan = shipped(name), plan_of(name)
    steps = np.arange(min(plan.stages[0].steps * 21 // 20, plan.steps))
    for _ in range(3):  # Find the peak roughly, then to the step.
        coarse = steps[:: max(len(steps) // 60, 1)]
        peak = np.argmax(learning_rates(cfg, plan, coarse.tolist()))
        steps = np.arange(coarse[max(peak - 1, 0)], coarse[min(peak + 1, len(coarse) - 1)] + 1)
    return plan.step(coarse[peak]).first_sample / plan.dataset_size


def lr_share(cfg, plan, progress):
    """The LR just past ``progress``, as a share of the optimizer's."""
    return learning_rates(cfg, plan, [plan.steps_at(progress * plan.budget) + 1])[0] / cfg.optim_wrapper.optimizer.lr


def ema_of(cfg):
    return next((1 - hook.momentum for hook in cfg.get('custom_hooks', ()) if hook.type == 'EMAHook'), None)


@pytest.mark.parametrize('name', NAMES)
def test_builds_and_is_consistent(name):
    cfg, plan = shipped(name), plan_of(name)
    dataset = cfg.train_dataloader.dataset
    assert dataset.get('dataset', dataset).pipeline == cfg.train_pipeline
    for step in cfg.train_pipeline:
        TRANSFORMS.build(step)

    shrinkers = len(SHRINKERS.intersection(steps_of(cfg))) + cfg.data_preprocessor.get('low_freq_crop', False)
    assert shrinkers == (len(plan.curriculum.sizes) > 1)
    pipelines = [
        cfg.train_pipeline,
        *(cfg[key].dataset.pipeline for key in ('val_dataloader', 'test_dataloader') if cfg[key]),
    ]
    for pipeline in pipelines:
        sizing = [step for step in pipeline if 'Crop' in step.type or step.type == 'Resize']
        (size,) = (step.get('crop_size') or step.get('final_size') or step.scale for step in sizing)
        assert np.all(np.array(size) == plan.curriculum.final_size)
    if dataset.type == 'ReplayBufferDataset':
        assert len(dataset.n_buffer) == len(plan.stages)

    schedulers = cfg.param_scheduler
    assert [s.get('begin', 0) for s in schedulers] == [0, *(s.end for s in schedulers[:-1])]
    assert schedulers[-1].get('end', plan.budget) == cfg.default_hooks.param_scheduler.schedule_epochs
    authors_curve = plan.curriculum.share_of == 'compute' and not name.endswith('_plain')
    assert (schedulers[0].type == 'StagewiseCosineLR') == authors_curve
    assert cfg.auto_scale_lr.base_batch_size == plan.total_batch_size
    assert cfg.model.head.get('num_classes', 1000) == cfg.data_preprocessor.num_classes
    assert bool(cfg.default_hooks.checkpoint.save_best) == (cfg.val_cfg is not None)


@pytest.mark.parametrize('model', IMAGENET_1K)
@pytest.mark.parametrize(
    ('folder', 'epochs', 'sizes'),
    [('baseline', 300, [224]), ('et', 300, [160, 192, 224]), ('et++', 200, [96, 160, 224])],
)
def test_imagenet_1k(folder, epochs, sizes, model):
    name, figures = f'{folder}/{model}', IMAGENET_1K[model]
    cfg, plan = shipped(name), plan_of(name)
    convnext = model.startswith('convnext')
    assert sizes_of(name) == [max(size, 160) if convnext else size for size in sizes]
    assert (plan.budget, plan.total_batch_size, plan.curriculum.ramp) == (epochs, 4096, folder != 'baseline')
    assert warmup_passes(name) == pytest.approx(20, abs=0.01)
    assert learning_rates(cfg, plan, [plan.steps - 1]) == pytest.approx([1e-6], rel=1e-3)

    lamb = model.startswith(('caformer', 'cswin_b'))
    assert cfg.optim_wrapper.optimizer == dict(
        type='Lamb' if lamb else 'AdamW',
        lr=8e-3 if lamb else 4e-3,
        betas=(0.9, 0.999),
        eps=1e-6 if lamb else 1e-8,
        weight_decay=0.1 if model == 'cswin_b' else 0.05,
    )
    assert cfg.optim_wrapper.type == ('OptimWrapper' if convnext else 'AmpOptimWrapper')
    assert cfg.optim_wrapper.get('clip_grad', {}).get('max_norm') == figures.clip
    assert ema_of(cfg) == pytest.approx(figures.ema, abs=1e-9)
    assert cfg.model.backbone.get('drop_path_rate', 0) == figures.drop_path
    assert cfg.model.head.get('drop_rate', 0) == (0.4 if model.endswith('36') else 0)

    assert cfg.model.train_cfg.augments == [dict(type='Mixup', alpha=0.8), dict(type='CutMix', alpha=1.0)]
    assert (cfg.rand_augment.magnitude_level, cfg.rand_augment.magnitude_std, cfg.erasing.erase_prob) == (
        9,
        0.5,
        0.25,
    )
    assert cfg.rand_augment in cfg.train_pipeline and cfg.erasing in cfg.train_pipeline
    assert ('LanczosLowFreqResize' in steps_of(cfg)) == (folder == 'et++')


@pytest.mark.parametrize('model', IMAGENET_22K)
@pytest.mark.parametrize(
    ('variant', 'epochs'),
    [('baseline', 150), ('et', 150), ('et++_100e', 100), ('et++_75e', 75), ('et++_50e', 50)],
)
def test_imagenet_22k(model, variant, epochs):
    name = f'in22k/{model}_{variant}'
    cfg, optimizer = shipped(name), shipped(name).optim_wrapper.optimizer
    assert (cfg.model.backbone.drop_path_rate, optimizer.lr, optimizer.weight_decay) == IMAGENET_22K[model][1:]
    assert (cfg.train_cfg.curriculum, cfg.train_cfg.max_epochs) == (variant.split('_')[0], epochs)
    assert warmup_passes(name) == pytest.approx(5, abs=0.01)
    assert cfg.num_classes_from_data and cfg.val_dataloader is None and ema_of(cfg) is None
    assert model.startswith('cswin') or min(sizes_of(name)) >= 160


@pytest.mark.parametrize('model', IMAGENET_22K)
@pytest.mark.parametrize('size', [224, 384])
def test_fine_tuning(model, size):
    name = f'finetune/{model}_{size}'
    cfg, plan = shipped(name), plan_of(name)
    assert parameters_of(name) == IMAGENET_22K[model][0]
    assert (sizes_of(name), plan.budget, plan.total_batch_size) == ([size], 30, 512)
    assert (cfg.optim_wrapper.optimizer.lr, cfg.optim_wrapper.optimizer.weight_decay) == (5e-5, 1e-8)
    assert [scheduler.type for scheduler in cfg.param_scheduler] == ['CosineAnnealingLR']
    assert cfg.model.train_cfg is None
    assert ema_of(cfg) == (pytest.approx(0.9998, abs=1e-9) if model.startswith('cswin') else None)
    assert cfg.model.backbone.drop_path_rate == (0.3 if model == 'convnext_l' else 0.2)
    assert cfg.model.backbone.init_cfg == dict(type='PretrainedBackbone', checkpoint=None)


@pytest.mark.parametrize('model', ['deit_s', 'swin_t'])
@pytest.mark.parametrize(('epochs', 'drop_path_scale'), [(100, 0.5), (150, 0.75), (300, 1.5)])
def test_budgets(model, epochs, drop_path_scale):
    name = f'et++/{model}_{epochs}e'
    sizes, warmup = ([96, 160, 192, 224], 0.2 * epochs * (224 / 96) ** 2) if model == 'deit_s' else ([96, 160, 224], 20)
    assert (plan_of(name).budget, sizes_of(name)) == (epochs, sizes)
    assert warmup_passes(name) == pytest.approx(warmup, abs=0.01)
    expected = IMAGENET_1K[model].drop_path * drop_path_scale
    assert shipped(name).model.backbone.drop_path_rate == pytest.approx(expected)


@pytest.mark.parametrize(
    ('name', 'sizes', 'warmup'),
    [
        ('et++/swin_t_fast', [96, 160, 224], 20),
        ('et++/deit_s_authors', [96, 160, 192, 224], 217.8),
        ('et++/swin_b_384', [96, 224, 384], 20),
        ('et++/swin_b_512', [96, 288, 512], 20),
        ('et/swin_b_384', [160, 256, 384], 20),
        ('et/swin_b_512', [160, 320, 512], 20),
        ('mae/vit_b_hog', [96, 160, 224], 40),
        ('mae/vit_b_finetune', [224], 5),
    ],
)
def test_sizes_and_warmup_of_variants(name, sizes, warmup):
    assert sizes_of(name) == sizes
    assert warmup_passes(name) == pytest.approx(warmup, abs=0.05)


@pytest.mark.parametrize('name', [name for name in NAMES if name.endswith('_plain')])
def test_plain_resnets_have_no_strong_augmentation(name):
    cfg = shipped(name)
    assert not [step for step in steps_of(cfg) if 'Augment' in step or 'Erasing' in step]
    assert cfg.model.train_cfg is None and cfg.model.head.loss == dict(type='CrossEntropyLoss')
    assert cfg.optim_wrapper.optimizer.type == 'SGD' and cfg.train_cfg.baseline_epochs == 90
    assert parameters_of(name) == (11_689_512 if 'resnet18' in name else 25_557_032)


def test_linear_schedule_costs_what_efficienttrain_does():
    pixels = {size: size**2 for size in range(96, 225, 32)}
    linear, searched = (plan_of(name).compute(pixels) for name in ('ablation/swin_t_et_linear', 'et/swin_t'))
    assert linear == pytest.approx(searched, rel=1e-3)


def test_early_large_batch_caps_the_root_rule():
    stages = plan_of('in22k/cswin_b_et++_75e_large_batch', world_size=64).stages
    assert [stage.total_batch_size for stage in stages] == [16384, 8192, 4096]
    assert [2e-3 * stage.lr_scale for stage in stages] == pytest.approx([3e-3, 2e-3 * 2**0.5, 2e-3])


@pytest.mark.parametrize(
    ('name', 'budget', 'share'),
    [
        ('et++/swin_t', 200, 0.413),
        ('et++/swin_t', 100, 0.500),
        ('et++/swin_t_100e', 100, 0.500),
        ('et++/convnext_t', 200, 0.413),
        ('et++/swin_b_384', 200, 0.413),
        ('et++/deit_s_300e', 300, 0.500),
        ('mae/vit_b_hog', 400, 0.413),
        ('in22k/cswin_b_et++_75e_large_batch', 50, 0.413),
        ('et/swin_t', 300, 0.389),
    ],
)
def test_the_lr_just_past_three_fifths_of_the_budget_is_the_authors(name, budget, share):
    cfg = shipped(name)
    cfg.train_cfg.max_epochs = budget
    plan = plan_from_config(cfg, IMAGENET_SIZE, 8, model_of(name))
    assert lr_share(cfg, plan, 0.6) == pytest.approx(share, abs=1e-3)


@pytest.mark.parametrize('name', ['et++/swin_t', 'baseline/swin_t', 'mae/vit_b_hog', 'custom/resnet50_224px'])
@pytest.mark.parametrize(('budget', 'lr'), [(0.5, 1e-3), (5, 1e-5), (20, 0.1), (1000, 1e-3)])
def test_any_budget_and_lr_warm_up_and_fall(name, budget, lr):
    cfg = shipped(name)
    cfg.merge_from_dict({'train_cfg.max_epochs': budget, 'optim_wrapper.optimizer.lr': lr})
    plan = plan_from_config(cfg, IMAGENET_SIZE, 1, model_of(name))
    rates = np.array(learning_rates(cfg, plan, [plan.steps_at(budget * i / 400) for i in range(401)]))
    assert rates[0] < 0.01 * lr and rates[-1] == pytest.approx(0, abs=1.1e-6)
    assert rates.max() <= lr * (1 + 1e-9) and rates[:40].max() > 0.99 * lr


@pytest.mark.parametrize(
    ('model', 'n_buffer'),
    dict(
        swin_t=[1, 0, 0],
        cswin_t=[1, 0, 0],
        cswin_s=[1, 0, 0],
        deit_t=[1, 0, 0],
        resnet50=[3, 1, 0],
        deit_s=[3, 1, 0, 0],
    ).items(),
)
def test_replay_goes_by_stage(model, n_buffer):
    assert shipped(f'et++/{model}_replay').train_dataloader.dataset.n_buffer == n_buffer
