# EfficientTrain++ for ConvNeXt, which starts at 160 in place of 96.
_base_ = ['et++.py']

train_cfg = dict(min_size=160)
