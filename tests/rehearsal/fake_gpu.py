"""A GPU that is not there: tensors with a device, a shape and a type but no values, and a record of each wait.

It changes torch for the whole process, and caches keep its tensors: use it in a process of its own.
"""

import heapq
import sys
import traceback
from pathlib import Path
from unittest import mock

import torch
from torch._subclasses.fake_tensor import DynamicOutputShapeException, FakeTensor, FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

aten = torch.ops.aten
_TORCH = str(Path(torch.__file__).parent)
# In-place operators on lists of tensors. Some have no fake kernel, and all that can go wrong here is a device.
_ON_LISTS = ('_amp_', '_fused_adam', '_fused_sgd', '_foreach_')
_INDEXING = ('index', 'index_put', 'index_put_', '_index_put_impl_')


class Fault(Exception):
    """Something that the step cannot get past."""


class FakeGpu(TorchDispatchMode):
    """Inside, what touches ``cuda`` is faked, and the rest is computed as ever.

    Attributes:
        waits: A line for each place where the host would have waited for a real GPU.
    """

    def __init__(self):
        super().__init__()
        self.waits = []
        self._fake = FakeTensorMode(allow_non_fake_inputs=True)
        with self._fake:  # This also gives torch a stand-in for CUDA's device guard.
            torch.empty(1, device='cuda')
        _pretend_cuda_is_there()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func.namespace != 'aten':
            return func(*args, **kwargs)
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        target = kwargs.get('device')
        if not (any(isinstance(tensor, FakeTensor) for tensor in tensors) or (target and target.type == 'cuda')):
            return func(*args, **kwargs)
        on_host = [tensor for tensor in tensors if not isinstance(tensor, FakeTensor)]
        name = func.overloadpacket.__name__

        if func is aten._local_scalar_dense.default:
            self._wait('reads a value')
            return False if args[0].dtype == torch.bool else 0.0 if args[0].is_floating_point() else 0
        if name.startswith(_ON_LISTS) and name.endswith('_'):
            if on_host:
                raise Fault(f'wrong device: {name} is given a tensor of the host {_place()}')
            return args[0] if func._schema.returns else None
        if func is aten._to_copy.default and target and target.type == 'cpu':
            self._copy('copies to the host', kwargs.get('non_blocking'))
            return torch.zeros(args[0].shape, dtype=kwargs.get('dtype') or args[0].dtype)
        if on_host and name in ('_to_copy', 'copy_'):
            self._copy('copies between host and device', kwargs.get('non_blocking') or args[2:] == (True,))
        elif any(tensor.ndim for tensor in on_host):  # A host tensor with no dimensions is passed as a number.
            if name not in _INDEXING:
                raise Fault(f'wrong device: {name} is given a tensor of the host {_place()}')
            self._wait('indexes with a tensor of the host')
        elif name in _INDEXING[1:] and isinstance(args[2], FakeTensor) and _has_mask(args[1]):
            self._wait('assigns through a mask')
        try:
            with self._fake:
                return func(*args, **kwargs)
        except DynamicOutputShapeException:
            raise Fault(f'wait: the shape that {name} returns depends on values {_place()}') from None

    def _copy(self, what, non_blocking):
        if not non_blocking:
            self._wait(what)

    def _wait(self, what):
        self.waits.append(f'wait: {what} {_place()}')


def _has_mask(indices):
    return any(index is not None and index.dtype == torch.bool for index in indices)


def _place():
    """The innermost caller that is no part of the dispatching or of torch, whose gradient scaler does count."""
    for frame, line in traceback.walk_stack(sys._getframe()):
        path = frame.f_code.co_filename
        dispatching = path == __file__ or frame.f_code.co_name == '__torch_dispatch__'
        if not dispatching and (not path.startswith(_TORCH) or path.endswith('grad_scaler.py')):
            return f'at {"/".join(Path(path).parts[-2:])}:{line}'
    return ''


def _pretend_cuda_is_there():
    """Answer the questions that would otherwise go to the driver."""
    answers = {
        'torch.cuda._lazy_init': None,
        'torch.cuda.get_device_capability': (8, 0),
        'torch.cuda.amp.common.amp_definitely_not_available': False,
        'mmengine.optim.optimizer.amp_optimizer_wrapper.is_cuda_available': True,
        'mmengine.runner.amp.get_device': 'cuda',
    }
    for target, answer in answers.items():
        mock.patch(target, lambda *_, answer=answer: answer).start()
    mock.patch.object(torch.Tensor, 'backward', _backward).start()
    torch._C._set_only_lift_cpu_tensors(True)  # So `torch.tensor(..., device='cuda')` shows as the copy that it is.
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    torch.utils._foreach_utils._foreach_supported_types.append(FakeTensor)
    # The models take a fake tensor for a sign of tracing, and would leave the paths that training takes.
    for name, module in list(sys.modules.items()):
        if name.startswith('mmet.') and hasattr(module, 'is_tracing'):
            module.is_tracing = lambda tensor: False


@torch.no_grad()
def _backward(loss):
    """Autograd's engine needs CUDA streams. Run the nodes instead, newest first, so each after all its users."""
    inboxes, queue = {}, []

    def send(node, slot, grad):
        expected = node._input_metadata[slot]
        grad = grad.sum_to_size(expected.shape).to(expected.dtype)
        if (leaf := getattr(node, 'variable', None)) is not None:
            leaf.grad = grad if leaf.grad is None else leaf.grad + grad
            return
        if node not in inboxes:
            inboxes[node] = [None] * len(node._input_metadata)
            heapq.heappush(queue, (-node._sequence_nr(), id(node), node))
        earlier = inboxes[node][slot]
        inboxes[node][slot] = grad if earlier is None else earlier + grad

    send(loss.grad_fn, loss.output_nr, torch.ones_like(loss))
    while queue:
        node = heapq.heappop(queue)[-1]
        grads = (node.apply if isinstance(node, torch.autograd.function.BackwardCFunction) else node)(
            *inboxes.pop(node)
        )
        for (source, slot), grad in zip(node.next_functions, grads if isinstance(grads, tuple) else [grads]):
            if source is not None and grad is not None:
                send(source, slot, grad)
