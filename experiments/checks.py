"""What makes a quick run fail. A full run reports its figures, whatever they are."""

from collections.abc import Iterable, Mapping
from typing import Any


def require(holds: Any, claim: str) -> None:
    """End the program with an error unless the claim holds."""
    if not holds:
        raise SystemExit(f"Expected {claim}.")


def require_leads(rows: Iterable[Mapping[str, Any]], least: float) -> None:
    """Require a lead over the usual tool of `least` dB in each row of a table."""
    for row in rows:
        require(float(row["Lead"]) >= least, f"a lead of at least {least} dB in {row}")
