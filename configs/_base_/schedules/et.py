# EfficientTrain: 60%, 20% and 20% of the 300 passes at 160, 192 and 224.
_base_ = ['baseline.py']

train_cfg = dict(curriculum='et')
