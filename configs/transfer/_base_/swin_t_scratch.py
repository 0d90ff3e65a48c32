# ImageNet's recipe and curriculum. A quarter of its batch and learning rate leaves a small set enough steps.
_base_ = ['../../et++/swin_t.py']

train_cfg = dict(total_batch_size=1024)
optim_wrapper = dict(optimizer=dict(lr=1e-3))
auto_scale_lr = dict(base_batch_size=1024)
