# ConvNeXt trains in full precision.
_base_ = ['adamw.py']

optim_wrapper = dict(type='OptimWrapper')
