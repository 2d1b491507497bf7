"""The Cox-Ingersoll-Ross short rate as a plug-in model, and its zero-coupon bond against the closed form."""

import numpy as np

import rbffd

SPEED, MEAN, VOLATILITY, MATURITY = 0.5, 0.04, 0.3, 5


class CoxIngersollRoss(rbffd.Model):
    factors = (rbffd.Factor("spot", "nonnegative"),)  # the short rate itself is the underlying
    constant_in_time = smooth = True

    def drift(self, state: np.ndarray, time: float) -> list:
        return [SPEED * (MEAN - state[:, 0])]

    def covariance(self, state: np.ndarray, time: float) -> list:
        return [[VOLATILITY**2 * state[:, 0]]]

    def discount(self, state: np.ndarray, time: float) -> np.ndarray:
        return state[:, 0]


rates = np.array([0.0, 0.02, 0.1])
bond = rbffd.Option("digital_call", strike=0, maturity=MATURITY)  # pays 1 whatever the rate
result = rbffd.price(CoxIngersollRoss(), bond, spot=rates, tol=1e-7)

root = np.sqrt(SPEED**2 + 2 * VOLATILITY**2)
denominator = 2 * root + (SPEED + root) * np.expm1(root * MATURITY)
level = (2 * root * np.exp((SPEED + root) * MATURITY / 2) / denominator) ** (2 * SPEED * MEAN / VOLATILITY**2)
exact = level * np.exp(-2 * np.expm1(root * MATURITY) / denominator * rates)
print("bond prices:", result.value, "errors:", result.value - exact)
