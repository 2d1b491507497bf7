"""The estimator on sequences whose errors are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbffd.accuracy import estimate

ratios = st.floats(1.3, 1.8)


@given(ratios, ratios, st.floats(1, 10))
def test_an_earlier_change_predicts_the_error_at_its_order(first, second, order):
    errors = np.array([1, first, first * second]) ** -order
    assert estimate.least_error(errors[0] - errors[1], first, second, order) == pytest.approx(errors[2])


@given(ratios, ratios, st.floats(1.7, 8))
def test_no_error_is_understated_that_falls_at_the_trusted_order_or_faster(first, second, order):
    levels = np.array([1, first, first * second])
    errors = levels[:, None] ** -order
    found = estimate.discretization_error(np.diff(errors[::-1], axis=0), levels[::-1], *estimate.ERRATIC[1:3])
    assert found[0] >= errors[-1, 0] * (1 - 1e-12)
