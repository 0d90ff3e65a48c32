_base_ = ['caformer_s18.py']

model = dict(backbone=dict(arch='s36', drop_path_rate=0.3), head=dict(drop_rate=0.4))
