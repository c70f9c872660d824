"""A solve leaves float32 about when that stops helping, and not long after."""

import pytest
from skimage import data

import tvsolve


@pytest.mark.parametrize(
    ("name", "size", "lams"), [("meyer", 64, [0.3]), ("tv_linf", 256, [0.12, 0.14, 0.17])]
)
@pytest.mark.slow
def test_float32_costs_few_more_steps_than_float64(name, size, lams, monkeypatch):
    f = data.brick()[100 : 100 + size, 150 : 150 + size]
    mixed = list(tvsolve.path(f, name, lams))
    monkeypatch.setattr("tvsolve._continuation._SINGLE_CONTRASTS", (0, 0))
    double = list(tvsolve.path(f, name, lams))
    assert mixed[-1].u.dtype == "float64"
    assert sum(r.iterations for r in mixed) < 2.5 * sum(r.iterations for r in double)
