_base_ = ['../_base_/swin_t_scratch.py']

model = dict(head=dict(num_classes=120))
data_preprocessor = dict(num_classes=120)

dataset = dict(type='StanfordDogs', data_root='data/stanford_dogs')
train_dataloader = dict(dataset=dict(dataset, split='train'))
val_dataloader = dict(dataset=dict(dataset, split='test'))
test_dataloader = val_dataloader
