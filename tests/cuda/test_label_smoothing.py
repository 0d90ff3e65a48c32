import pytest
import torch
import torch.nn.functional as F
from mmpretrain.models.losses import LabelSmoothLoss

from mmet.engine.optim.label_smoothing import install_label_smoothing


@pytest.mark.parametrize('kind', ['hard', 'column', 'soft'])
def test_the_loss_is_torchs_smoothed_cross_entropy(monkeypatch, device, kind):
    monkeypatch.setattr(torch.Tensor, 'is_cpu', False)  # The CPU's twin takes the GPU's path.
    monkeypatch.setattr(torch.Tensor, 'item', lambda tensor: pytest.fail('A value was read from the device.'))
    torch.manual_seed(0)
    scores = torch.randn(4, 3, device=device)
    target = scores.flip(0).softmax(1) if kind == 'soft' else torch.tensor([2, 0, 1, 2], device=device)
    loss = LabelSmoothLoss(0.1, mode='original')
    install_label_smoothing(loss)
    ours = loss(scores, target[:, None] if kind == 'column' else target)
    monkeypatch.undo()
    torch.testing.assert_close(ours, F.cross_entropy(scores, target, label_smoothing=0.1))
