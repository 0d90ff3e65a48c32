_base_ = ['upernet_swin_s_160k.py']

model = dict(
    backbone=dict(embed_dims=128, num_heads=[4, 8, 16, 32]),
    decode_head=dict(in_channels=[128, 256, 512, 1024]),
    auxiliary_head=dict(in_channels=512),
)
