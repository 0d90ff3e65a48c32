_base_ = ['cswin_l_baseline.py']

train_cfg = dict(curriculum='et')
data_preprocessor = dict(low_freq_crop=True)
