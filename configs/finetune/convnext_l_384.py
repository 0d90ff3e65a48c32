_base_ = ['convnext_b_384.py']

model = dict(backbone=dict(arch='large', drop_path_rate=0.3), head=dict(in_channels=1536))
train_dataloader = dict(batch_size=8)
