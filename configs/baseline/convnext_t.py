_base_ = [
    '../_base_/models/convnext_t.py',
    '../_base_/datasets/imagenet.py',
    '../_base_/schedules/baseline.py',
    '../_base_/optimizers/adamw_fp32.py',
    '../_base_/ema_9999.py',
]
