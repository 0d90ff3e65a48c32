_base_ = ['finetune.py']

optim_wrapper = dict(type='OptimWrapper')
