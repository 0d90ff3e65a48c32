# Low-frequency cropping alone: RandAugment is at full magnitude from the start.
_base_ = ['../et/swin_t.py']

train_cfg = dict(ramp=False)
