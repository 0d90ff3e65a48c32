# For 64 GPUs or more: small images come in larger batches, at a learning rate that grows as the root.
_base_ = ['cswin_b_et++_75e.py']

train_cfg = dict(
    curriculum=[
        dict(share=0.2, size=96, total_batch_size=16384),
        dict(share=0.4, size=160, total_batch_size=8192),
        dict(share=0.4, size=224),
    ],
    max_lr=3e-3,
)
