# A decay of 0.9998: mmengine's momentum is one minus the decay.
custom_hooks = [dict(type='EMAHook', momentum=2e-4, priority='ABOVE_NORMAL')]
