"""Heston's variance with Hull and White's short rate, as a model of three factors."""

from dataclasses import dataclass

import rbffd


@dataclass(frozen=True)
class HestonHullWhite(rbffd.Model):
    """dr = speed (level - r) dt + noise dW. The level may be a `Curve` that fits today's rates.

    `correlation` is that of the short rate with the spot.
    """

    heston: rbffd.Heston
    speed: float
    level: rbffd.Curve
    noise: float
    correlation: float = 0.0
    factors = (rbffd.Factor("spot"), rbffd.Factor("variance", "nonnegative"), rbffd.Factor("short_rate", "real"))
    constant_in_time = scales = smooth = True

    def drift(self, state, time):
        spot, variance, rate = state.T
        return [rate * spot, self.heston.kappa * (self.heston.theta - variance), self.speed * (self.level(time) - rate)]

    def covariance(self, state, time):
        (spots, mixed), (_, variances) = self.heston.covariance(state[:, :2], time)
        with_rate = self.correlation * self.noise * spots**0.5
        return [[spots, mixed, with_rate], [mixed, variances, 0], [with_rate, 0, self.noise**2]]

    def discount(self, state, time):
        return state[:, 2]


HESTON = rbffd.Heston(rate=0, kappa=1.5, theta=0.05, sigma=0.3, rho=-0.6)
MODEL = HestonHullWhite(HESTON, speed=0.1, level=rbffd.Curve([1], [0.05]), noise=0.015)
CALL = rbffd.Option("call", strike=100, maturity=5)
TODAY = {"spot": 100, "variance": 0.04, "short_rate": 0.03}

if __name__ == "__main__":
    result = rbffd.price(MODEL, CALL, **TODAY, tol=1e-3)
    print(f"a five-year call is worth {result.value[0]:.4f} ± {result.error[0]:.0e}")
