_base_ = ['deit_s_authors.py']

train_cfg = dict(max_epochs=150)
default_hooks = dict(param_scheduler=dict(schedule_epochs=150))
# The drop-path rate is in proportion to the budget.
model = dict(backbone=dict(drop_path_rate=0.075))

# A checkpoint that was started on these stages goes on with them.
superseded = dict(curriculum='et++')
