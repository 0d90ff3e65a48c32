_base_ = ['../baseline/swin_b_384.py']

train_cfg = dict(curriculum='et')
data_preprocessor = dict(low_freq_crop=True)
