"""How large a file may be. The limits stop a wrong file early; real data are far below them."""

from omiczoo.validation.errors import InputError

LIMITS = {
    "bytes": 20 * 10**9,
    "bytes of unpacked workbook": 10**9,
    "characters on one line": 50 * 10**6,
    "lines": 10**9,
    "rows": 50 * 10**6,
    "columns": 2 * 10**6,
    "values": 10**9,
    "factors": 1000,
    "levels": 1000,
}


def check_size(source: str, size: int, unit: str) -> None:
    if size > LIMITS[unit]:
        raise InputError(
            f"{source} has more than {LIMITS[unit]:,} {unit}, which is the limit. "
            "Check that it is the right input, or use a part of it."
        )
