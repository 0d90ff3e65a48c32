_base_ = ['adamw.py']

optim_wrapper = dict(clip_grad=dict(max_norm=5.0))
