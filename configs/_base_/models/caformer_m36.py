_base_ = ['caformer_s18.py']

model = dict(backbone=dict(arch='m36', drop_path_rate=0.4), head=dict(in_channels=576, drop_rate=0.4))
