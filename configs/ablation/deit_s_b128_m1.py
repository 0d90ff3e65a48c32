# The first 150 passes also keep only the low frequencies, with B = 128.
_base_ = ['deit_s_m1.py']

train_cfg = dict(curriculum=[dict(share=0.5, size=128, magnitude=1), dict(share=0.5, size=224)])
data_preprocessor = dict(low_freq_crop=True)
