import numpy as np
import pytest
import torch

import streamstack as ss


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_a_monitor_takes_tensors_that_carry_gradients(dtype):
    mu = (0.2 * torch.randn(4, 100, generator=torch.Generator().manual_seed(0))).to(dtype).requires_grad_()
    log_lik = -0.5 * (torch.linspace(-2, 2, 25, dtype=dtype) - mu[..., None]) ** 2
    with ss.Monitor(discard=0) as monitor:
        monitor.extend(log_lik, {"mu": mu})
    np.testing.assert_allclose(monitor.result().elpd_i, ss.stack(log_lik.detach().double().numpy()).elpd_i, atol=1e-9)
    assert monitor.result().summary()["mu"]["mean"] == pytest.approx(mu.double().mean().item(), abs=1e-3)
