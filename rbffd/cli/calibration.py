"""The command `calibrate`."""

import argparse
import dataclasses
import sys
from pathlib import Path
from typing import Any

import numpy as np

from rbffd._support.table import Table, abridged, check_output
from rbffd.cli.common import MOST_ROWS_REPORTED, PICTURE_DPI, PICTURE_SUFFIXES, chosen_columns
from rbffd.errors import InputError, brief, collected_warnings, unknown, warn
from rbffd.files.books.quotes import QuoteFile, read_quotes
from rbffd.files.job_file import read_job, write_job
from rbffd.finance.calibration import fitting
from rbffd.finance.calibration.result import Calibration
from rbffd.finance.job import Job, as_contract, as_model
from rbffd.finance.market.dates import is_date

_DIGITS = 10  # of a fitted value in a file


def calibrate(arguments: argparse.Namespace) -> int:
    output, figure = arguments.output, arguments.figure
    if output:
        check_output(output, arguments.job, (".toml", ".json"))
        figure = figure or Path(output).with_suffix(".png")
    if figure:
        check_output(figure, arguments.job, PICTURE_SUFFIXES)
    job = read_job(arguments.job)
    known = [each.name for each in dataclasses.fields(Job)]
    if others := job.keys() - known:
        raise unknown("key in job", min(others), known)
    if not isinstance(job.get("at"), dict) or "spot" not in job["at"]:
        raise InputError("job lacks at, a table with the key spot")
    model, bounds = as_model(job.get("model")), dict(map(_name_and_bounds, arguments.bounds))
    quotes = read_quotes(arguments.quotes, arguments.encoding, chosen_columns(arguments), job["at"]["spot"])
    print(f"rbffd: {quotes.summary}", file=sys.stderr)
    _warn_of_left_out(quotes.faults)
    if not quotes.contracts:
        raise InputError(f"{arguments.quotes} has no quote that can be read")
    given: dict[str, Any] = {"weights" if key == "weight" else key: each for key, each in quotes.numbers.items()}
    given |= {key: job[key] for key in ("tol", "today", "day_count", "holidays") if key in job}
    with collected_warnings() as messages:
        contracts = list(map(as_contract, quotes.contracts))
        fit = fitting.calibrate(
            model, contracts, parameters=arguments.parameters, bounds=bounds, progress=True, **given, **job["at"]
        )
    _warn_of_left_out({quotes.places[k]: fault for k, fault in fit.left_out.items()})
    for message in dict.fromkeys(each for each in messages if "quotes are left out" not in each):
        warn(message)
    print(_report(fit, len(quotes.contracts) + len(quotes.faults)))
    if output:
        write_job(output, _fitted_job(job, fit, quotes))
        print(f"the fitted model is in {output}")
    if figure:
        import matplotlib

        matplotlib.use("agg")
        fit.plot().savefig(figure, dpi=PICTURE_DPI)
        print(f"the fit is drawn in {figure}")
    return 0 if fit.converged else 1


def _name_and_bounds(given: str) -> tuple[str, list[float | None]]:
    try:
        name, limits = given.split("=")
        lower, upper = (float(each) if each.strip() else None for each in limits.split(":"))
    except ValueError:
        raise InputError(f"--bounds has {brief(given)}; write NAME=LOWER:UPPER, as in kappa=0.1:5") from None
    return name, [lower, upper]


def _warn_of_left_out(faults: dict[str, str]) -> None:
    messages = (f"{place} is left out: {fault}" for place, fault in faults.items())
    for message in abridged(messages, MOST_ROWS_REPORTED, "rows are left out"):
        warn(message)


def _report(fit: Calibration, quotes: int) -> str:
    rows = [
        {
            "parameter": name,
            "value": f"{value:.6g}",
            "error": f"{error:.2g}",
            "": "undetermined" * (name in fit.undetermined),
        }
        for name in fit.parameters
        for value, error in zip(np.ravel(fit.parameters[name]), np.ravel(fit.errors[name]), strict=True)
    ]
    residuals = fit.residuals[~np.isnan(fit.residuals)]
    verdict = f"{'converged' if fit.converged else 'NOT converged'} on {len(residuals)} of {quotes} quotes"
    sizes = f"{np.sqrt(np.mean(residuals**2)):.3g} on average, and {np.abs(residuals).max():.3g} at most"
    return f"{Table(rows)}\n{verdict}; the residuals are {sizes}"


def _fitted_job(job: dict[str, Any], fit: Calibration, quotes: QuoteFile) -> dict[str, Any]:
    """Return the job with the fitted model and state. If it has no contract, it gets the first that was fitted."""
    model = job["model"] | {
        name: _as_plain_data(getattr(fit.model, name)) for name in fit.parameters if name not in fit.state
    }
    first = next(each for k, each in enumerate(quotes.contracts) if k not in fit.left_out)
    return job | {"model": model, "at": job["at"] | _as_plain_data(fit.state), "contract": job.get("contract", first)}


def _as_plain_data(value: Any) -> Any:
    """Return a value as the numbers, texts, lists and dicts of a job file."""
    if dataclasses.is_dataclass(value) and not is_date(value):
        value = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {key: _as_plain_data(each) for key, each in value.items() if each is not None}
    if isinstance(value, list | tuple):
        return list(map(_as_plain_data, value))
    return float(f"{value:.{_DIGITS}g}") if isinstance(value, float | int) else str(value)
