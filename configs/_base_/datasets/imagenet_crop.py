# EfficientTrain: the exact low-frequency crop, on the device, after normalisation and before Mixup.
_base_ = ['imagenet.py']

data_preprocessor = dict(low_freq_crop=True)
