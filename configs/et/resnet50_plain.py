_base_ = ['../baseline/resnet50_plain.py']

train_cfg = dict(curriculum='et')
data_preprocessor = dict(low_freq_crop=True)
