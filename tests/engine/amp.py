"""mmengine's AMP on a CPU, and a hook that makes gradients overflow."""

import torch
from mmengine.hooks import Hook
from mmengine.optim import AmpOptimWrapper, OptimWrapper
from mmengine.registry import HOOKS, OPTIM_WRAPPERS

HAS_CPU_SCALER = hasattr(torch.amp, 'GradScaler')


@OPTIM_WRAPPERS.register_module(force=True)
class CpuAmpOptimWrapper(AmpOptimWrapper):
    """mmengine's AMP code, scaler included, on the CPU."""

    def __init__(self, loss_scale='dynamic', **kwargs):
        OptimWrapper.__init__(self, **kwargs)
        fixed = loss_scale if isinstance(loss_scale, float) else None
        arguments = loss_scale if isinstance(loss_scale, dict) else dict(init_scale=fixed or 2.0**16)
        self.loss_scaler = (
            torch.amp.GradScaler('cpu', **arguments) if HAS_CPU_SCALER else torch.cuda.amp.GradScaler(enabled=False)
        )
        self.cast_dtype, self._scale_update_param = torch.bfloat16, fixed


@HOOKS.register_module(force=True)
class OverflowAt(Hook):
    """Makes one gradient infinite in these steps."""

    def __init__(self, steps):
        self.steps = steps

    def before_train(self, runner):
        next(runner.model.parameters()).register_hook(
            lambda grad: grad + float('inf') if runner.iter in self.steps else grad
        )
