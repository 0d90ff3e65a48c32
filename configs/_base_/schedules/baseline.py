# 300 passes at the final size, with RandAugment at full magnitude.
_base_ = ['../default_runtime.py']

train_cfg = dict(
    type='CurriculumTrainLoop',
    curriculum='baseline',
    max_epochs=300,
    final_size=224,
    total_batch_size=4096,
    baseline_epochs=300,
    val_interval=1,
)

# The schedulers are written for `schedule_epochs`. The hook stretches them over `max_epochs`.
default_hooks = dict(param_scheduler=dict(schedule_epochs=300))
param_scheduler = [
    dict(type='LinearLR', start_factor=1e-3, begin=0, end=20, by_epoch=True, convert_to_iter_based=True),
    dict(type='CosineAnnealingLR', eta_min=1e-6, begin=20, end=300, by_epoch=True, convert_to_iter_based=True),
]
