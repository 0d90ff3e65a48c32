# EfficientTrain++ for ConvNeXt, which starts at 160 in place of 96.
_base_ = ['et++.py']

train_cfg = dict(min_size=160)

param_scheduler = _base_.param_scheduler
param_scheduler[0].end = param_scheduler[1].begin = 20 * (160 / 224) ** 2
