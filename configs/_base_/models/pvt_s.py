_base_ = ['pvt_t.py']

model = dict(backbone=dict(arch='small'))
