_base_ = ['deit_s_m1.py']

train_cfg = dict(curriculum=[dict(share=0.5, size=224, magnitude=3), dict(share=0.5, size=224)])
