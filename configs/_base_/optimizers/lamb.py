_base_ = ['adamw.py']

optim_wrapper = dict(optimizer=dict(type='Lamb', lr=8e-3, eps=1e-6))
