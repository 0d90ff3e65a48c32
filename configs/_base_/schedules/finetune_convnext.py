# ConvNeXt's own values: full precision, a steeper decay by layer, and no EMA.
_base_ = ['finetune.py']

optim_wrapper = dict(type='OptimWrapper', paramwise_cfg=dict(layer_decay_rate=0.8))
custom_hooks = []
