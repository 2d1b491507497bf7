"""The frame that `price` chooses from the model's own spread and the claim's kinks."""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import expm

import nodegen
from nodegen.nodes import Array, Nodes
from rbffd.finance.chart import Affine, AxisMap, BasketMix, Chart, LinearMix, Logarithm, Stretch
from rbffd.finance.claim import Claim
from rbffd.finance.forward import Forward, dividends_until
from rbffd.finance.frame import Frame, Mesh
from rbffd.finance.model import Model, asset_count
from rbffd.finance.spread import jump_reach, shoot
from rbffd.method import Method

import os
T = lambda n, d: float(os.environ.get(n, d))

_LEAST_WIDTH = 1e-6
VISCOUS_KERNEL, _VISCOSITY = "phs9", 0.01  # a kernel smooth enough for the third power of the Laplacian
# A free boundary holds the order across it to two. Time and the other axes have a higher one, so they refine less.
_SMOOTH_PACE = T("SP", 0.65)


class AutoFrame(Frame):
    """Nodes are evenly spaced in a box; the chart's stretches decide where they crowd.

    Along each unstretched axis, `core` (2, factors) holds the spots and the kinks that matter, and the box extends
    `margin` (2, factors) beyond it. The margin grows with refinement, so comparing levels also measures truncation.
    """

    def __init__(self, model: Model, claim: Claim, states: Array, tolerance: float, method: Method) -> None:
        self.model, self.claim, self.method = model, claim, method
        self.size, self.assets = len(model.factors), asset_count(model)
        self.relative = float(np.clip(tolerance / claim.magnitude(states), 1e-14, 1e-3))
        self.tail = math.sqrt(-2 * math.log(self.relative))
        self.constant, self.weights = claim.payoff.numeraire()
        starts = states[np.unique([states.argmin(axis=0), states.argmax(axis=0)])]
        self.spread = shoot(model, starts, claim.maturity, self.tail, (self.constant, self.weights))
        if not model.scales and claim.payoff.positive:
            # A likeliest path misses a tail that falls off as a power, but that tail is likely under the other measure.
            other = (1.0, 0 * self.weights) if self.weights.any() else (0.0, np.abs(claim.payoff.weights))
            more = shoot(model, starts, claim.maturity, self.tail, other).extreme
            self.spread.extreme = np.concatenate([self.spread.extreme, more], axis=1)
        scales = [Logarithm() if factor.range == "positive" else Affine() for factor in model.factors]
        self.chart = Chart(scales, _mix(claim, self.assets, self.spread.covariance), [Affine()] * self.size)
        self.velocity = np.zeros(self.size)
        self._boxes: dict[float, tuple[Array, Array, Array]] = {}
        samples = np.array([scale.inverse(y) for scale, y in zip(scales, self.spread.extreme[-1, :, 0].T, strict=True)])
        self.forward = Forward(model, claim, samples.T)
        self.linear = self.forward.is_exact
        self.walls = np.array([-np.inf, np.inf])
        if claim.has_barrier:
            self._measure(states)
            self._drop_distant_barriers()
        if model.scales and not self.claim.american and not self.claim.has_barrier:
            travel = (self.spread.central[-1] - self.spread.central[0]).mean(axis=0)
            self.velocity[: self.assets] = travel[: self.assets] / claim.maturity
        self._measure(states)
        if self.claim.upper < math.inf:
            self.constant, self.weights = 1.0, 0 * self.weights  # the barrier bounds the payoff already
        foci = [self._kink_foci(), *map(self._smooth_foci, range(1, self.size))]
        self.first_spacing = self._first_spacing()
        self.chart.stretches = [self._stretch(each, axis) for axis, each in enumerate(foci)]
        self.is_aligned = not claim.payoff.extreme

    @property
    def is_certain(self) -> bool:
        """Whether the spots move without any noise."""
        return not self.spread.covariance[: self.assets].any() and self.model.jumps(np.inf) is None and self.linear

    def _measure(self, states: Array) -> None:
        """Find the core, the margins and the standard deviation along each axis."""
        spread, claim, mix = self.spread, self.claim, self.chart.mix
        carried = np.outer(claim.maturity - spread.times, self.velocity)
        paths = mix.forward((spread.extreme + carried[:, None, None]).reshape(-1, self.size)).reshape(spread.extreme.shape)
        self.points = self.chart.coordinates(states * self.carry(claim.maturity))
        self.core = np.array([self.points.min(axis=0), self.points.max(axis=0)])
        moves = (paths - paths[0]).reshape(-1, self.size)
        centres = mix.forward((spread.central + carried[:, None]).reshape(-1, self.size)).reshape(spread.central.shape)
        travel = (centres - centres[0]).reshape(-1, self.size)
        self.travel = np.array([-travel.min(axis=0), travel.max(axis=0)])
        jacobian = mix.derivatives(spread.central[len(spread.times) // 2])[0]
        variances = np.einsum("kin,ij,kjn->kn", jacobian, spread.covariance, jacobian).mean(axis=1)
        self.deviation = np.sqrt(np.maximum(variances, 0)) + _LEAST_WIDTH
        self.reach = np.array([-moves.min(axis=0), moves.max(axis=0)])
        noise = np.maximum(self.reach - self.travel, 0)
        self.deviation[self.assets :] = noise.mean(axis=0)[self.assets :] / self.tail + _LEAST_WIDTH
        least = self.tail * self.deviation * np.where(np.arange(self.size) < self.assets, 1, 0.5)
        noise = np.maximum(noise, least - self.travel[::-1]) + 1e-3 * self.travel.max(axis=0) + 10 * _LEAST_WIDTH
        # To do harm, a path must reach the edge and come back to a kink, so half the distance would do.
        share = np.full(self.size, T("SH", 0.62) if self.linear and not claim.payoff.extreme else 0.95)
        share[1:] = 0.95 if claim.payoff.extreme else T("SH2", 0.8)
        self.margin = self.travel + share * noise
        self.reach = self.travel + noise
        if jumps := self.model.jumps(np.inf):
            extra = np.array(jump_reach(*jumps, claim.maturity, self.tail))[:: int(mix.matrix[0, 0])]
            self.margin[:, 0], self.reach[:, 0] = self.margin[:, 0] + extra, self.reach[:, 0] + extra
        self._allow_for_dividends(states)
        if self.linear and claim.payoff.positive and self.assets == 1:
            # Beyond this, the far-field value is within the tolerance whatever the volatility.
            self.margin[:, 0] = np.minimum(self.margin[:, 0], self.travel[:, 0] + self.tail**2 / 2 + 2)

    def _allow_for_dividends(self, states: Array) -> None:
        if dividends := dividends_until(self.model, self.claim.maturity):
            down = int(self.chart.mix.matrix[0, 0] < 0)
            spot = lowest = states[:, 0].min() * math.exp(-self.reach[down, 0])
            for _, dividend in dividends:
                spot = dividend.drop(spot)
            extra = -math.log(max(spot / lowest, 0.1 * self.relative))
            self.margin[down, 0] += extra
            self.reach[down, 0] += extra

    def _position(self, spot: float, time_left: float = 0.0) -> float:
        """Where a value of the one spot lies on the first axis."""
        carried = spot * self.carry(time_left)[0]
        return float(self.chart.mix.matrix[0, 0] * self.chart.scales[0].forward(np.array(carried)))

    def _is_within(self, position: float, reaches: float) -> bool:
        return self.core[0, 0] - reaches * self.reach[0, 0] < position < self.core[1, 0] + reaches * self.reach[1, 0]

    def _drop_distant_barriers(self) -> None:
        for name, side in (("lower", -1), ("upper", 1)):
            level = getattr(self.claim, name)
            if math.isfinite(level) and self._is_within(self._position(level), 1.6 if self.size == 1 else 3):
                self.walls[int(side * self.chart.mix.matrix[0, 0] > 0)] = self._position(level)
            else:
                self.claim = replace(self.claim, **{name: side * math.inf})  # type: ignore[arg-type]

    def _kink_foci(self) -> list[tuple[float, float, float]]:
        """Foci along the first axis, at the strike, barriers and the start of early exercise. Each joins the core."""
        claim, payoff, deviation = self.claim, self.claim.payoff, self.deviation[0]
        if payoff.extreme:
            return self._smooth_foci(0)
        width = T("W1", 1.2) * deviation
        if self.size > self.assets:  # the more the volatility varies, the sharper the kink stays where it is low
            width *= np.clip(T("W2", 1.4) * math.sqrt(self.spread.covariance[0, 0] / (self.spread.peak + 1e-300)), 0.12, 1)
        width = min(width, 1.5) if payoff.positive else width
        strike = 0.0 if self.assets > 1 else self._position(payoff.strike / payoff.weights[0])
        # Against the drift, a barrier or an exercise boundary makes a layer of this thickness.
        layer = deviation**2 / max(self.travel[:, 0].max(), 1e-300)
        foci = [(strike, width, 1.0)]
        if claim.american:
            foci = self._exercise_foci(strike, width)
        for wall in self.walls[np.isfinite(self.walls)]:
            # Several nodes must part a barrier from the strike, or the smoothed kink would reach through it.
            clear = abs(wall - strike) / 3 if 1e-4 * width < abs(wall - strike) else np.inf
            foci.append((wall, min(min(width, layer) * (0.5 if self.size == 1 else 0.15), clear), 0.7))
        if self.assets == 1 and (dividends := dividends_until(self.model, claim.maturity)):
            shifted = payoff.strike
            for _, dividend in reversed(dividends):
                shifted = (shifted + (dividend.cash or 0)) / max(1 - (dividend.proportion or 0), 1e-9)
            first = claim.maturity - dividends[0][0]
            for spot in (shifted, max(each.cash or 0 for _, each in dividends)):
                if spot > 0 and abs(self._position(spot, first) - strike) > width:
                    foci.append((self._position(spot, first), width, 0.7))
        if claim.dates and self.assets == 1:
            early = self._position(payoff.strike / payoff.weights[0], claim.maturity - claim.dates[0])
            foci += [(early, width, 0.7)] if abs(early - strike) > width else []
        inside = [each for each in foci if self._is_within(each[0], 1.3) and self.walls[0] <= each[0] <= self.walls[1]]
        inside += [each for each in foci if each[0] in self.walls and each not in inside]
        centre, span = self.core[:, 0].mean(), np.ptp(self.core[:, 0])
        positions = [each[0] for each in inside]
        self.core[:, 0] = min([self.core[0, 0], *positions]), max([self.core[1, 0], *positions])
        if (travel := self.travel[:, 0].max()) > 3 * deviation and inside:
            # A kink that the drift carries many deviations needs even nodes along its whole way.
            heading = 1 if self.travel[1, 0] > self.travel[0, 0] else -1
            ends = np.clip(centre + heading * travel / 2, *self.core[:, 0])
            inside.append((ends, travel / 2 + span / 2, min(travel / deviation, 100) / T("TR", 4)))
        return inside or [(centre, min(max(width, span / 4), 1.5) if payoff.positive else width + span, 1.0)]

    def _exercise_foci(self, strike: float, width: float) -> list[tuple[float, float, float]]:
        """Cover the way of the exercise boundary, as it would go if the coefficients stayed as they are on average.

        It starts at the strike, or where the interest on the strike equals the dividends, and approaches that of
        the perpetual option.
        """
        payoff, maturity, deviation = self.claim.payoff, self.claim.maturity, self.deviation[0]
        rate = self.forward.rates[-1][0]
        dividend_yield = rate - self.forward.growths[-1][0, : self.assets].mean()
        # What exercise earns and gives up. A call is a put with the two exchanged.
        earned, lost = (rate, dividend_yield)[:: -payoff.sign]
        if not payoff.positive or earned <= 0:
            return [(strike, width, 1.0)]
        start, variance = math.log(max(lost / earned, 1)), deviation**2 / maturity
        drift = earned - lost - variance / 2
        exponent = (drift + math.sqrt(drift**2 + 2 * earned * variance)) / variance
        perpetual = max(math.log1p(1 / max(exponent, 1e-9)) - start, 1e-3 * _LEAST_WIDTH)
        way = -perpetual * math.expm1(-(T("CW", 2) if start < deviation else 0.7) * deviation / perpetual)
        focus = (strike + start + (0.75 if self.size == self.assets else T("OFF", 0.5)) * way, min((0.4 if self.size == self.assets else T("WA", 0.9)) * way, 1.5), 1.0)
        return [focus, (strike, width, 0.4)] if start > 0.5 * way else [focus]

    def _smooth_foci(self, axis: int) -> list[tuple[float, float, float]]:
        """One focus along an axis that crosses no kink, or kinks everywhere."""
        low, high = self.core[:, axis] + self.travel[:, axis] * [-1, 1]
        if axis == 1 and _has_ridge(self.claim) and self.core[0, 1] - self.reach[0, 1] < 0 < self.core[1, 1] + self.reach[1, 1]:
            self.core[:, 1] = min(self.core[0, 1], 0), max(self.core[1, 1], 0)
            return [(0.0, 0.02 * self.deviation[1], T("KR", 0.6))]
        if self.claim.payoff.extreme:
            return [((low + high) / 2, T("WX", 2.5) * self.deviation[axis] + (high - low) / 2, T("KX", 1.7))]
        if axis < self.assets:
            weight = T("KB", 0.4) * (1 + min(self.deviation[axis], 1.5)) * (T("KBA", 0.3) if self.claim.american and self.method.space == "axis" else 1)
            return [((low + high) / 2, min(2 * self.deviation[axis], 2.5) + (high - low) / 2, weight)]
        weight = T("KV", 0.7) * (T("KVA", 0.45) if self.claim.american and self.method.space == "axis" else 1)
        if self.model.factors[axis].range == "nonnegative" and self.core[0, axis] < 2 * self.margin[0, axis]:
            self.margin[0, axis] = np.inf
            return [(0.0, (T("WV2", 0.1) if self.claim.has_barrier else T("WV", 0.5)) * max(high, _LEAST_WIDTH), weight)]
        return [((low + high) / 2, 2 * self.deviation[axis] + (high - low) / 2, weight)]

    def _stretch(self, foci: list[tuple[float, float, float]], axis: int) -> AxisMap:
        stretch: AxisMap = Stretch(foci)
        ends = self._ends(1.0)[:, axis]
        length = float(np.ptp(stretch.forward(ends)))
        # However slowly the solution varies, an axis must hold a whole stencil.
        grow = max(1.0, (self._stencil_width + 0.01) * self.first_spacing / length)
        if self.method.layout == "cartesian":
            return Affine(ends[0], np.ptp(ends) / (grow * length))
        return Stretch([(centre, width, weight * grow) for centre, width, weight in foci])

    @property
    def _stencil_width(self) -> int:
        return (self.method.stencil_size or 7) - 1 if self.method.space == "axis" else 7

    def _first_spacing(self) -> float:
        """The spacing at which the error should be near the tolerance, for a method of the usual order."""
        relative = self.relative / (1 if self.claim.payoff.digital else min(self.deviation[0], 1))
        if self.claim.american:
            # A boundary that crosses the grid at a slant errs less, because its errors average out.
            return float(np.clip(12 * relative**0.5, 0.004, 0.12)) * (2.5 if self.claim.payoff.extreme else 1)
        spacing = T("HE", 1.1) * relative ** (1 / 6)
        return min(spacing, 0.25) * (1 if self.method.space == "axis" else T("HS", 0.8))

    def _ends(self, refinement: float) -> Array:
        """The box (2, factors) before stretching."""
        ends = self.core + [[-1], [1]] * self.margin * (1 + 0.3 * math.log(max(refinement, 1)))
        for axis, factor in enumerate(self.model.factors):
            if factor.range == "nonnegative":
                sign = self.chart.mix.matrix[axis, axis]
                ends[:, axis] = sign * np.maximum(sign * ends[:, axis], 0)
        ends[:, 0] = np.where(np.isfinite(self.walls), self.walls, ends[:, 0])
        return ends

    def _box(self, refinement: float) -> tuple[Array, Array, Array]:
        """The stretched box (2, factors), its intervals (factors,), and the layers of far nodes beyond each face."""
        if refinement not in self._boxes:
            self._boxes[refinement] = self._find_box(refinement)
        return self._boxes[refinement]

    def _find_box(self, refinement: float) -> tuple[Array, Array, Array]:
        ends = self._ends(refinement)
        far = np.zeros((2, self.size), dtype=bool)
        far[:, : self.size if self.claim.payoff.extreme else 1] = True
        far[:, 0] &= ~np.isfinite(self.walls)
        far[:, 0] &= (ends[:, 0] != 0) | (self.model.factors[0].range != "nonnegative")
        box = np.array([stretch.forward(z) for stretch, z in zip(self.chart.stretches, ends.T, strict=True)]).T
        finer = np.full(self.size, float(refinement))
        if self.claim.american and self.is_aligned and self.method.space == "axis":
            finer[1:] **= _SMOOTH_PACE
        intervals = np.maximum(np.ceil((box[1] - box[0]) * finer / self.first_spacing), self._stencil_width)
        if _has_ridge(self.claim) and box[0, 1] < 0 < box[1, 1] and self.method.layout != "cartesian":
            box[:, 1] -= box[0, 1] % (np.ptp(box[:, 1]) / intervals[1])  # a line of nodes along the ridge
        # With these layers no stencil is one-sided, which under strong drift would be unstable.
        layers = {"axis": self._stencil_width // 2, "scattered": 2, "global": 1}[self.method.space]
        return box, intervals.astype(int), far * (layers if self.model.factors[0].range != "nonnegative" else 1)

    def count(self, refinement: float) -> int:
        """About how many nodes `mesh` gives."""
        _, intervals, layers = self._box(refinement)
        return int(np.prod(intervals + 1.0 + np.maximum(layers - 1, 0).sum(axis=0)))

    def refinement_for(self, count: int) -> float:
        """The refinement that gives the most nodes up to `count`."""
        low, high = -7.0, 14.0
        for _ in range(18):
            middle = (low + high) / 2
            low, high = (middle, high) if self.count(math.exp(middle)) <= count else (low, middle)
        return math.exp(low)

    def steps(self, refinement: float) -> int:
        relative = self.relative / min(self.deviation[0], 1)
        transport = min(self.travel[:, 0].max() / self.deviation[0], 100)
        return math.ceil((max(T("ST", 1.1) * relative ** (-1 / 4), T("SM", 11)) + T("STT", 4) * transport) * refinement ** (_SMOOTH_PACE if self.claim.american else 1))

    def mesh(self, refinement: float) -> Mesh:
        box, intervals, layers = self._box(refinement)
        gaps, beyond = (box[1] - box[0]) / intervals, np.maximum(layers - 1, 0)
        outer, shape = box + [[-1], [1]] * beyond * gaps, intervals + 1 + beyond.sum(axis=0)
        layout, spacing = self.method.layout, float(gaps[: self.size if self.claim.payoff.extreme else 1].max())
        if callable(layout):
            nodes = layout(nodegen.Box(*outer), int(shape.prod()))
        elif layout == "halton" and self.size > 1:
            nodes, spacing = nodegen.halton(nodegen.Box(*outer), count=int(shape.prod())), 1.3 * spacing
        elif layout == "smooth" and self.size > 1:
            nodes = nodegen.smooth(nodegen.Box(*outer), radius=spacing)
            nodes = Nodes(nodes.points[np.argsort(nodes.points[:, 0], kind="stable")])  # a narrow band for LU
        else:
            nodes = nodegen.product([np.linspace(*ends, size) for ends, size in zip(outer.T, shape, strict=True)])
        on_face = [nodes.points <= box[0] + 1e-6 * gaps, nodes.points >= box[1] - 1e-6 * gaps]
        far, barrier, open_edges = np.zeros(len(nodes), dtype=bool), np.zeros(len(nodes), dtype=bool), []
        for side, axis in np.ndindex(2, self.size):
            if layers[side, axis]:
                far |= on_face[side][:, axis]
            elif axis == 0 and math.isfinite(self.walls[side]):
                barrier |= on_face[side][:, axis]
            else:
                open_edges.append((np.flatnonzero(on_face[side][:, axis]), axis, 2 * side - 1))
        viscosity = _VISCOSITY if self.method.space == "scattered" and self.method.kernel == VISCOUS_KERNEL else 0.0
        parts = {"far": np.flatnonzero(far), "barrier": np.flatnonzero(barrier)}
        return Mesh(Nodes(nodes.points, parts, axes=nodes.axes), spacing, open_edges, viscosity)

    def beside(self, states: Array) -> Array:
        """States (2n, factors) a little to either side of these, across the kink."""
        mixed = self.chart.mix.forward(self.chart.scaled(states))
        step = np.eye(self.size)[0] * min(T("PR", 0.25) * self.deviation[0], 0.25 if self.claim.payoff.positive else np.inf)
        moved = replace(self.chart, stretches=[Affine()] * self.size).states(np.vstack([mixed - step, mixed + step]))
        return np.maximum(moved, 0) if self.model.factors[0].range == "nonnegative" else moved


def _has_ridge(claim: Claim) -> bool:
    """Whether two assets are exercised on the line where they are equal, so that the price keeps a kink there."""
    return claim.american and not claim.payoff.is_convex and len(claim.payoff.weights) == 2


def _mix(claim: Claim, assets: int, covariance: Array) -> LinearMix:
    """Put the moneyness first, growing into the money, so that policy iteration refactorises only the last rows."""
    payoff, size = claim.payoff, len(claim.payoff.weights)
    if _has_ridge(claim):
        return LinearMix(payoff.sign * np.array([[0.5, 0.5], [1, -1]]))
    if payoff.extreme:
        variances, directions = np.linalg.eigh(covariance[:assets, :assets])
        matrix = np.eye(size)
        matrix[:assets, :assets] = (directions * np.sign(directions.sum(axis=0) + 1e-9))[:, ::-1].T * payoff.sign
        if claim.american and variances[0] > 1e-3 * variances[-1]:
            # Its payoff cannot be smoothed, so turn the grid until no kink runs along it and the errors average out.
            turn = expm(0.37 * (np.tri(assets).T - np.tri(assets)) * np.sqrt(np.add.outer(*[np.arange(assets)] * 2)))
            matrix[:assets] = turn @ (np.sqrt(variances[-1] / variances[::-1])[:, None] * matrix[:assets])
        return LinearMix(matrix)
    if assets == 1:
        sign = payoff.sign * np.sign(payoff.weights[0])
        return LinearMix(np.diag([sign] + [1.0] * (size - 1)))
    side = 1 if (payoff.weights > 0).any() and (payoff.strike >= 0 or (payoff.weights >= 0).all()) else -1
    return BasketMix(side * payoff.weights, max(side * payoff.strike, 0.0), side * payoff.sign)
