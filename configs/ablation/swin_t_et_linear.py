# B rises by 32 in each quarter of the run. The line starts where it costs what EfficientTrain does.
_base_ = ['../et/swin_t.py']

train_cfg = dict(
    curriculum=[
        dict(share=0.235, size=128),
        dict(share=0.25, size=160),
        dict(share=0.25, size=192),
        dict(share=0.265, size=224),
    ],
    share_of='passes',
)
