# A decay of 0.9999: mmengine's momentum is one minus the decay.
custom_hooks = [dict(type='EMAHook', momentum=1e-4, priority='ABOVE_NORMAL')]
