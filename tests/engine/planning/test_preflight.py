import pytest
from mmengine.runner import Runner

from mmet.errors import SetupError
from tests.engine.tiny import log_of, recorded, tiny_config, train


def test_the_flops_budget_counts_what_pixels_miss(tmp_path):
    # The linear head costs the same at any size.
    options = dict(model__head__num_classes=1000, data_preprocessor__num_classes=1000)
    plan = Runner.from_cfg(tiny_config(tmp_path, train_cfg__cost='flops', **options)).train_loop.plan
    assert plan.stages[0].image_cost == pytest.approx((4 * 384 + 8000) / (36 * 384 + 8000))
    assert 'TinyNet saves fewer FLOPs than planned' in log_of(train(tmp_path, train_cfg__max_epochs=1, **options))


MIXER = dict(
    _delete_=True,
    type='MlpMixer',
    arch=dict(embed_dims=8, num_layers=1, tokens_mlp_dims=8, channels_mlp_dims=8),
    img_size=24,
    patch_size=8,
)


@pytest.mark.parametrize(
    ('options', 'message'),
    [
        (dict(train_cfg__curriculum=[(0.5, 8), (0.3, 24)]), 'add up to 0.8'),
        (dict(train_cfg__curriculum=[(0.5, 8), (0.5, 32)]), 'above final_size=24'),
        (dict(train_cfg__curriculum=[(0.5, 3), (0.5, 24)]), 'TinyNet cannot take size 3'),
        (dict(model__backbone=MIXER, model__neck__dim=1), 'MlpMixer cannot take size 16'),
        (dict(train_cfg__cost='time'), "cost must be 'pixels' or 'flops'"),
        (dict(train_cfg__val_interval=0), 'val_interval'),
        (
            dict(train_dataloader__dataset__pipeline=[dict(type='LoadTiny'), dict(type='PackInputs')]),
            'Nothing shrinks the images',
        ),
        (
            dict(
                train_cfg__final_size=32,
                train_dataloader__dataset__pipeline=[dict(type='LoadTiny'), dict(type='PackInputs')],
            ),
            'final_size is 32',
        ),
        (
            dict(default_hooks__param_scheduler=dict(_delete_=True, type='ParamSchedulerHook')),
            'CurriculumParamSchedulerHook',
        ),
        (dict(param_scheduler=[dict(type='CosineAnnealingLR', end=300)]), 'schedule_epochs'),
        (dict(param_scheduler=[dict(type='CosineAnnealingLR', T_max=100)]), 'schedule_epochs'),
        (dict(param_scheduler=[dict(type='LinearLR', end=5000, by_epoch=False)]), 'schedule_epochs'),
        (dict(param_scheduler=[dict(type='LinearLR', end=1)]), 'stay at its start_factor'),
        (dict(train_dataloader__sampler__type='ClassAwareSampler'), 'cannot follow ClassAwareSampler'),
        (dict(train_dataloader__num_batch_per_epoch=2), 'remove train_dataloader.num_batch_per_epoch'),
        (
            dict(train_dataloader__dataset=dict(_delete_=True, type='CustomDataset', data_prefix='no/such')),
            'training data is missing.*no/such',
        ),
    ],
)
def test_a_setup_that_cannot_work_stops_before_the_first_step(tmp_path, options, message):
    runner = Runner.from_cfg(tiny_config(tmp_path, **options))
    with pytest.raises(SetupError, match=message):
        runner.train()
    assert not getattr(recorded(runner), 'steps', None)
