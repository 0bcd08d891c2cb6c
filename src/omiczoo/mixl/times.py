"""The order of times, as people write them in a sample sheet."""

import re
from collections.abc import Sequence

from omiczoo.io.checks import notify
from omiczoo.validation.errors import listing

_HOURS = {
    name: hours
    for names, hours in {
        "s sec second": 1 / 3600,
        "min mn minute '": 1 / 60,
        "h hr hour hpi hpf hpt": 1,
        "d day dpi dpf dpt": 24,
        "w wk week wpi": 168,
        "mo month": 730,
        "y yr year": 8766,
    }.items()
    for name in names.split()
}
_NUMBER = r"(\d+(?:[.,]\d+)?(?:e[+-]?\d+)?|\.\d+)"
_TIME = re.compile(rf"(\D*?)([-−]?){_NUMBER}(\D*)(?:{_NUMBER}(\D+))?", re.IGNORECASE)


def order_times(times: Sequence[str]) -> list[str]:
    """By duration if every label tells one, and otherwise as given."""
    values = durations(times)
    known = [time for time in times if time in values]
    ordered = sorted(known, key=values.__getitem__)
    if len(set(values.values())) < len(values):
        same = [time for time in ordered if list(values.values()).count(values[time]) > 1]
        notify(f"The times {listing(same)} are kept apart. If they are the same, spell them alike.")
    if len(known) == len(times):
        return ordered
    if known != ordered:
        notify(
            f"Not every time is a number, so the times go in the sheet's order: "
            f"{listing(times, 12)}. Give another with --time-order (time_order= in Python)."
        )
    return list(times)


def durations(times: Sequence[str]) -> dict[str, float]:
    """The labels that can be put on one axis, such as 30min, 1h30min, Day-7 and -5."""
    parts = {time: found.groups("") for time in times if (found := _TIME.fullmatch(time.strip()))}
    # A hyphen straight after a word is a minus sign only if some other time goes without it.
    joined = all(sign and before[-1:].isalpha() for before, sign, *_ in parts.values() if before)
    values, units = {}, {}
    for time, (before, sign, number, after, _, _) in parts.items():
        values[time] = _number(number) * (-1 if sign and not (joined and before) else 1)
        units[time] = _word(before), _word(after)
    # A bare zero needs no unit.
    named = {unit for time, unit in units.items() if values[time] or any(unit)}
    if len(named) <= 1 and not any(part[4] for part in parts.values()):
        return values
    # Beside hours or seconds, m is minutes. Elsewhere it could be months.
    short = any(_HOURS.get(after, 2) <= 1 for _, after in named)
    hours = _HOURS | ({"m": _HOURS["min"]} if short else {})
    for time, (before, after) in units.items():
        more, last = parts[time][4:]
        unit, rest = hours.get(after or before), hours.get(_word(last)) if more else 0
        if (unit is None and (values[time] or before or after)) or rest is None:
            return {}
        values[time] = round(values[time] * (unit or 0) + _number(more or "0") * rest, 9)
    return values


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _word(text: str) -> str:
    word = text.strip(" _-.+").casefold()
    return word.removesuffix("s") if len(word) > 2 else word
