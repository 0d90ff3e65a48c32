# Also skips samples that are already learnt.
_base_ = ['resnet50.py']

train_cfg = dict(infobatch=dict(prune_prob=0.5, stop=0.875))
