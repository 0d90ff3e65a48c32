# 30 passes from a pre-trained backbone, with smaller steps for earlier layers.
_base_ = ['baseline.py', '../optimizers/adamw.py', '../ema_9998.py']

train_cfg = dict(max_epochs=30, baseline_epochs=30, total_batch_size=512)

optim_wrapper = dict(
    optimizer=dict(lr=5e-5, weight_decay=1e-8),
    constructor='LearningRateDecayOptimWrapperConstructor',
    paramwise_cfg=dict(layer_decay_rate=0.9),
)
auto_scale_lr = dict(base_batch_size=512)

default_hooks = dict(param_scheduler=dict(schedule_epochs=30))
# The floor is a ratio, 1e-6 for the head: the first layers start below 1e-6 and must not rise to it.
param_scheduler = [
    dict(type='CosineAnnealingLR', eta_min_ratio=0.02, end=30, by_epoch=True, convert_to_iter_based=True)
]
