_base_ = ['../_base_/deit_s_finetune.py']

model = dict(head=dict(num_classes=102))
data_preprocessor = dict(num_classes=102)

dataset = dict(type='Flowers102', data_root='data/flowers102')
train_dataloader = dict(dataset=dict(dataset, split='trainval'))
val_dataloader = dict(dataset=dict(dataset, split='test'))
test_dataloader = val_dataloader

# 2,040 images make only 8 steps an epoch.
train_cfg = dict(max_epochs=300, val_interval=10)
