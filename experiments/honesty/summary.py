"""The summary of a sweep: how often a tolerance was met, and how honest the estimates were."""

from typing import Any

import numpy as np

from rbffd.study import Table


def summary(rows: list[dict[str, Any]]) -> Table:
    """One line for each kind of case, and one for all."""
    lines = []
    for kind in (*dict.fromkeys(row["kind"] for row in rows), "all"):
        mine = Table([row for row in rows if kind in (row["kind"], "all")])
        errors, converged = mine["error_over_tol"], mine["converged"].astype(bool)
        lines.append(
            {
                "kind": kind,
                "cases": len(errors),
                "converged": int(converged.sum()),
                "within_tol": int((errors <= 1).sum()),
                "worst_converged_over_tol": errors[converged].max(initial=0),
                "worst_error_over_estimate": (errors / mine["estimate_over_tol"]).max(),
                "median_seconds": np.median(mine["seconds"]),
                "worst_seconds": mine["seconds"].max(),
            }
        )
    return Table(lines)
