# The original target: the pixels of each patch, normalised.
_base_ = ['vit_b_hog.py']

model = dict(neck=dict(predict_feature_dim=16 * 16 * 3), head=dict(type='MAEPretrainHead', norm_pix=True))
