"""Models that are not built in, each with the closed form of its European calls, puts and digitals."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import integrate, stats

import rbffd
from experiments.truth.references import lognormal, normal


def decayed(speed: float, time: float) -> float:
    """∫ exp(-speed t) dt up to this time."""
    return -math.expm1(-speed * time) / speed


@dataclass(frozen=True)
class Reverting:
    """dx = speed (mean - x) dt + noise dW."""

    speed: float
    mean: float
    noise: float

    def law(self, start: float, time: float) -> tuple[float, float]:
        """The mean and the deviation of x."""
        mean = self.mean + (start - self.mean) * math.exp(-self.speed * time)
        return mean, self.noise * math.sqrt(decayed(2 * self.speed, time))

    def integral(self, start: float, time: float) -> tuple[float, float, float]:
        """The mean and the variance of ∫ x dt, and its covariance with W."""
        once, twice = decayed(self.speed, time), decayed(2 * self.speed, time)
        variance = (self.noise / self.speed) ** 2 * (time - 2 * once + twice)
        return self.mean * time + (start - self.mean) * once, variance, self.noise * (time - once) / self.speed


@dataclass(frozen=True)
class OrnsteinUhlenbeck(rbffd.Model):
    """The spot itself reverts. With a negative speed and a mean of 0, this is Bachelier's model of a growing spot."""

    rate: float
    spot: Reverting
    factors = (rbffd.Factor("spot", "real"),)
    constant_in_time = smooth = True

    def drift(self, state: Any, time: float) -> Any:
        return [self.spot.speed * (self.spot.mean - state[:, 0])]

    def covariance(self, state: Any, time: float) -> Any:
        return [[self.spot.noise**2]]

    def exact(self, payoff: str, state: Any, strike: float, maturity: float) -> float:
        return math.exp(-self.rate * maturity) * normal(payoff, *self.spot.law(state[0], maturity), strike)


@dataclass(frozen=True)
class Vasicek(OrnsteinUhlenbeck):
    """The short rate reverts, and is the underlying. `rate` is added to it."""

    def discount(self, state: Any, time: float) -> Any:
        return self.rate + state[:, 0]

    def exact(self, payoff: str, state: Any, strike: float, maturity: float) -> float:
        mean, deviation = self.spot.law(state[0], maturity)
        interest, variance, _ = self.spot.integral(state[0], maturity)
        mean -= (self.spot.noise * decayed(self.spot.speed, maturity)) ** 2 / 2  # under the bond's measure
        return math.exp(variance / 2 - interest - self.rate * maturity) * normal(payoff, mean, deviation, strike)


@dataclass(frozen=True)
class CoxIngersollRoss(Vasicek):
    """The same with a noise that grows as the root of the rate."""

    factors = (rbffd.Factor("spot", "nonnegative"),)

    def covariance(self, state: Any, time: float) -> Any:
        return [[self.spot.noise**2 * state[:, 0]]]

    def exact(self, payoff: str, state: Any, strike: float, maturity: float) -> float:
        """Under the bond's measure the rate at maturity is a multiple of a non-central χ²."""
        speed, variance = self.spot.speed, self.spot.noise**2
        freedom = 4 * speed * self.spot.mean / variance
        root = math.sqrt(speed**2 + 2 * variance)
        span = decayed(root, maturity)
        denominator = 2 + (speed - root) * span
        bond = (2 * math.exp((speed - root) * maturity / 2) / denominator) ** (freedom / 2)
        bond *= math.exp(-2 * span / denominator * state[0] - self.rate * maturity)
        unit = variance * span / (2 * denominator)
        centrality = 4 * state[0] * math.exp(-root * maturity) / (denominator**2 * unit)
        tail = stats.ncx2.sf if payoff.endswith("call") else stats.ncx2.cdf
        chance, once, twice = tail(strike / unit, freedom + np.array([0, 2, 4]), centrality)
        if payoff.startswith("digital"):
            return bond * chance
        return bond * abs(unit * (freedom * once + centrality * twice) - strike * chance)


@dataclass(frozen=True)
class Schwartz(rbffd.Model):
    """The logarithm of the spot reverts."""

    rate: float
    log_spot: Reverting
    constant_in_time = smooth = True

    def drift(self, state: Any, time: float) -> Any:
        spot, process = np.maximum(state[:, 0], 1e-300), self.log_spot
        return [spot * (process.speed * (self.level(time) - np.log(spot)) + process.noise**2 / 2)]

    def covariance(self, state: Any, time: float) -> Any:
        return [[(self.log_spot.noise * state[:, 0]) ** 2]]

    def level(self, time: float) -> float:
        return self.log_spot.mean

    def exact(self, payoff: str, state: Any, strike: float, maturity: float) -> float:
        speed = self.log_spot.speed
        _, deviation = self.log_spot.law(0, maturity)
        pulled, _ = integrate.fixed_quad(
            np.vectorize(lambda time: speed * self.level(time) * math.exp(speed * (time - maturity))),
            0,
            maturity,
            n=200,
        )
        forward = state[0] ** math.exp(-speed * maturity) * math.exp(pulled + deviation**2 / 2)
        return math.exp(-self.rate * maturity) * lognormal(payoff, forward, deviation, strike)


@dataclass(frozen=True)
class Seasonal(Schwartz):
    """The same, to a level that swings once a year."""

    swing: float = 0.2
    constant_in_time = False

    def level(self, time: float) -> float:
        return self.log_spot.mean + self.swing * math.sin(2 * math.pi * time)


@dataclass(frozen=True)
class Displaced(rbffd.Model):
    """A forward that is lognormal once `shift` is added."""

    rate: float
    volatility: float
    shift: float
    factors = (rbffd.Factor("spot", "real"),)
    constant_in_time = smooth = True

    def drift(self, state: Any, time: float) -> Any:
        return [0.0]

    def covariance(self, state: Any, time: float) -> Any:
        return [[(self.volatility * (state[:, 0] + self.shift)) ** 2]]

    def exact(self, payoff: str, state: Any, strike: float, maturity: float) -> float:
        deviation = self.volatility * math.sqrt(maturity)
        return math.exp(-self.rate * maturity) * lognormal(
            payoff, state[0] + self.shift, deviation, strike + self.shift
        )


@dataclass(frozen=True)
class GibsonSchwartz(rbffd.Model):
    """A lognormal spot whose convenience yield, `carry`, reverts."""

    rate: float
    volatility: float
    carry: Reverting
    rho: float
    factors = (rbffd.Factor("spot"), rbffd.Factor("carry", "real"))
    constant_in_time = smooth = scales = True

    def drift(self, state: Any, time: float) -> Any:
        return [(self.rate - state[:, 1]) * state[:, 0], self.carry.speed * (self.carry.mean - state[:, 1])]

    def covariance(self, state: Any, time: float) -> Any:
        move = self.volatility * state[:, 0]
        mixed = self.rho * self.carry.noise * move
        return [[move**2, mixed], [mixed, self.carry.noise**2]]

    def exact(self, payoff: str, state: Any, strike: float, maturity: float) -> float:
        mean, variance, with_noise = self.carry.integral(state[1], maturity)
        covariance = self.rho * self.volatility * with_noise
        forward = state[0] * math.exp(self.rate * maturity - mean + variance / 2 - covariance)
        deviation = math.sqrt(self.volatility**2 * maturity + variance - 2 * covariance)
        return math.exp(-self.rate * maturity) * lognormal(payoff, forward, deviation, strike)


@dataclass(frozen=True)
class RandomInterest(GibsonSchwartz):
    """A lognormal spot under the short rate `rate` + `carry`, which reverts."""

    def drift(self, state: Any, time: float) -> Any:
        return [self.discount(state, time) * state[:, 0], self.carry.speed * (self.carry.mean - state[:, 1])]

    def discount(self, state: Any, time: float) -> Any:
        return self.rate + state[:, 1]

    def exact(self, payoff: str, state: Any, strike: float, maturity: float) -> float:
        mean, variance, with_noise = self.carry.integral(state[1], maturity)
        bond = math.exp(variance / 2 - mean - self.rate * maturity)
        deviation = math.sqrt(self.volatility**2 * maturity + variance + 2 * self.rho * self.volatility * with_noise)
        return bond * lognormal(payoff, state[0] / bond, deviation, strike)
