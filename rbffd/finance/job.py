"""Jobs: a request for prices as plain data, whose keys are the Python keywords."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from rbffd._support import checks
from rbffd.errors import InputError, brief
from rbffd.finance.answers import answer
from rbffd.finance.contracts.autocallable import Autocallable
from rbffd.finance.contracts.note import Note
from rbffd.finance.contracts.option import Option
from rbffd.finance.dating import Contract, in_years
from rbffd.finance.market.dates import Calendar
from rbffd.finance.models.base import Model
from rbffd.finance.models.bates import Bates
from rbffd.finance.models.black_scholes import BlackScholes
from rbffd.finance.models.cev import CEV
from rbffd.finance.models.heston import Heston
from rbffd.finance.models.local_volatility import LocalVolatility
from rbffd.finance.models.merton import Merton
from rbffd.finance.models.multi_black_scholes import MultiBlackScholes
from rbffd.finance.models.sabr import SABR
from rbffd.finance.models.states import as_states
from rbffd.finance.pricing import request_for, tolerances_of
from rbffd.finance.results.buckets import bucket_positions
from rbffd.finance.results.result import Result, warned
from rbffd.finance.smile.surface import ImpliedSurface
from rbffd.finance.support import check_supported
from rbffd.method import DEFAULT_METHOD, Method

MODELS: dict[str, type[Model]] = {
    "bates": Bates,
    "black_scholes": BlackScholes,
    "cev": CEV,
    "heston": Heston,
    "implied_surface": ImpliedSurface,
    "local_volatility": LocalVolatility,
    "merton": Merton,
    "multi_black_scholes": MultiBlackScholes,
    "sabr": SABR,
}
CONTRACTS = {"option": Option, "autocallable": Autocallable, "note": Note}


@dataclass
class Job:
    """A job with its tables turned into checked objects, and its dates into years."""

    model: Any
    contract: Any
    at: Any
    method: Any = None
    tol: Any = None
    greeks: Any = ()
    today: Any = None
    day_count: Any = None
    buckets: Any = ()
    holidays: Any = None

    def __post_init__(self) -> None:
        self.model, self.contract = as_model(self.model), as_contract(self.contract)
        calendar = Calendar(self.today, self.day_count, self.holidays)
        self.positions = bucket_positions(self.model, self.buckets, calendar)
        self.model, self.contract = in_years(self.model, self.contract, calendar)
        self.method = DEFAULT_METHOD if self.method in (None, {}) else checks.record("method", Method, self.method)
        if not isinstance(self.at, Mapping):
            raise InputError(f"at is {brief(self.at)}; it must be a table with the key spot")
        self.states = as_states(self.model, self.at)

    @property
    def tolerance(self) -> float:
        return tolerances_of(self.tol, self.model, self.contract, self.states)["value"]

    def price(self) -> Result:
        check_supported(self.model, self.contract, self.method)
        options = self.tol, self.method, self.greeks, self.positions
        return warned(answer(request_for(self.model, self.contract, self.states, *options)))


def as_model(given: Any) -> Model:
    if isinstance(given, Model):
        return given
    if not isinstance(given, Mapping) or "type" not in given:
        raise InputError(f"model is {brief(given)}; it must be a table with a type: {', '.join(MODELS)}")
    return _typed("model", MODELS, given)


def as_contract(given: Any) -> Contract:
    if isinstance(given, Mapping) and "type" in given:
        return _typed("contract", CONTRACTS, given)
    return given if isinstance(given, Contract) else checks.record("contract", Option, given)


def _typed(name: str, kinds: Mapping[str, Any], table: Mapping[str, Any]) -> Any:
    """Return the object that a table describes, of the class that its key `type` names."""
    kind = kinds[checks.choice(f"type of {name}", table["type"], kinds)]
    return checks.record(name, kind, {key: value for key, value in table.items() if key != "type"})


def as_job(job: Mapping[str, Any] | Job) -> Job:
    return checks.record("job", Job, job)


def price_job(job: Mapping[str, Any]) -> Result:
    """Price a job: a dict with the tables model, contract, at and method, whose keys docs/jobs.md lists."""
    return as_job(job).price()
