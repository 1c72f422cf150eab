import numpy as np
import pytest
import torch

from rennala_core.learning.precision import precision_for


def there_and_back(vector, name="bfloat16"):
    precision = precision_for(name, 0, vector)
    sent = precision.encode(vector[None], 1, 2, 3)
    return sent[0], precision.decode(sent)[0]


@pytest.mark.parametrize("value", [1.001, -np.pi, 1e-30, -3e37, 1.5, 0.0])
def test_rounding_picks_a_neighbour_in_bfloat16_and_keeps_the_mean(value):
    bits, values = there_and_back(np.full(200_000, value))
    assert np.array_equal(values, torch.from_numpy(bits).view(torch.bfloat16).double().numpy())
    assert np.ptp(bits) <= 1
    assert values.mean() == pytest.approx(value, rel=5e-5, abs=0)  # to nearest errs by 3e-4 or more


def test_what_is_not_finite_stays_so():
    for vector in np.array([0x7FFFFFFF] * 9, np.uint32).view(np.float32), np.array([1e300]):
        assert np.isnan(there_and_back(vector)[1]).all()
