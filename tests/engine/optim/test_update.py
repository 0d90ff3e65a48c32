import torch
from torch import nn

from mmet.engine.optim.update import summing_gradients


def test_gradients_sum_as_autograd_sums_them_whichever_parameters_a_pass_uses():
    torch.manual_seed(0)
    layers = nn.ModuleList(nn.Linear(3, 3) for _ in range(4))
    optimizer = torch.optim.SGD(layers.parameters(), lr=1)
    passes = [(torch.randn(2, 3), used) for used in ([0, 1], [1, 2], [0, 2])]

    for inputs, used in passes:
        sum(layers[number](inputs).square().sum() for number in used).backward()
    expected = [parameter.grad for parameter in layers.parameters()]
    optimizer.zero_grad()
    for inputs, used in passes:
        with summing_gradients(optimizer):
            sum(layers[number](inputs).square().sum() for number in used).backward()
    torch.testing.assert_close([parameter.grad for parameter in layers.parameters()], expected, rtol=0, atol=0)
