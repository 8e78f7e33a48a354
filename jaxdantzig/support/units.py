"""Numbers with units, and dates, as astropy and pint have them. Neither is imported."""

from typing import Any


def refuse_units(value: Any, name: str) -> None:
    """Refuse a frequency with a unit, or a pair that holds one: nothing here converts units."""
    entries = value if isinstance(value, tuple | list) else [value]
    for entry in entries:
        if hasattr(entry, "to_value") or hasattr(entry, "m_as"):
            convert = "to_value" if hasattr(entry, "to_value") else "m_as"
            raise TypeError(
                f"{name} must be given as plain numbers, but has units. Convert it to cycles for "
                f"each unit of time: f.{convert}('1/day') for times in days, or f.{convert}('Hz') "
                "for seconds."
            )


def refuse_astropy_time(value: Any, name: str) -> None:
    """Refuse a `Time` or a `TimeDelta`, or a list of them, and say how to get numbers."""
    first = value[0] if isinstance(value, tuple | list) and value else value
    if hasattr(first, "jd1"):
        days = "t.mjd" if hasattr(first, "mjd") else "t.to_value('day')"
        raise TypeError(
            f"{name} must be real numbers, but is an astropy {type(first).__name__}. Pass {days}, "
            "and give the band in cycles a day."
        )
