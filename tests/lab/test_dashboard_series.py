import numpy as np
import pytest

from rennala.dashboard.series import Binned, Thinned


def test_a_long_series_keeps_its_ends_and_even_spacing():
    series = Thinned()
    for number in range(100_003):
        series.add(number, -number)
    x, y = series.columns
    assert 300 <= len(x) <= 601 and (x[0], x[-1], y[-1]) == (0, 100_002, -100_002)
    assert len(set(np.diff(x[:-1]))) == 1


@pytest.mark.parametrize("length", [0.01, 7.0, 400.0])
def test_a_steady_worker_has_a_steady_rate_however_long_the_rounds(length):
    used = Binned(3)
    for number in range(500):
        used.add(number * length, (number + 1) * length, [2, 0], np.array([5, 40]) * length)
    for worker, rate in enumerate([40, 0, 5]):
        width, rates = used.rates(worker, 500 * length)
        assert len(rates) <= 120 and len(rates) * width >= 500 * length
        assert set(rates[:-1]) == {rate}
