"""Each of these fails if a library drops or changes a private name that we use. Pyro's are in `tests_torch`."""

import numpy as np
import pytest

from streamstack.samplers import private_names
from streamstack.stats import vector_math


def test_numpyro_s_mask_and_tree_depth():
    from numpyro.distributions import Normal
    from numpyro.infer import NUTS

    assert private_names.mask_of(Normal().mask(np.array([True, False]))).tolist() == [True, False]
    assert private_names.mask_of(Normal().mask(False)) is False
    assert [private_names.max_tree_depth(NUTS(print, max_tree_depth=depth)) for depth in (4, (5, 3))] == [4, 3]


def test_pymc_s_state_does_not_grow_with_its_draws():
    import pymc as pm
    import pytensor

    from streamstack.runs.packing import Packed
    from streamstack.samplers.pymc_steps import step_state

    with pm.Model() as model, pytensor.config.change_flags(mode="FAST_COMPILE"):
        pm.Normal("mu")
        step, point, sizes = pm.NUTS(max_treedepth=1), model.initial_point(), set()
    step.stop_tuning()
    for _ in range(3):
        point = step.step(point)[0]
        sizes.add(Packed({"step": step_state(step)}).size)
    assert len(sizes) == 1


def test_numba_compiles_a_kernel_without_its_runtime():
    from numba import errors

    def allocate(count):
        return np.empty(count).size

    assert vector_math.allocating_kernel(allocate)(2) == 2
    with pytest.raises((errors.NumbaError, RuntimeError), match="NRT"):
        vector_math.kernel(lambda count: np.empty(count).size)(2)
