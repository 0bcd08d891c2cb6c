"""What every model's settings share: their checks, and their form in JSON."""

from collections.abc import Collection, Iterable
from dataclasses import MISSING, Field, dataclass, fields
from typing import Any, ClassVar, Self

from omiczoo.validation.arguments import check_choice, positive_number, whole_number
from omiczoo.validation.errors import InputError


def _has_no_default(field: Field[Any]) -> bool:
    return field.default is MISSING and field.default_factory is MISSING


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A model's fields, apart from its fitting, so that a fit need not import its model."""

    name: ClassVar[str]

    def _to_json(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def _from_json(cls, settings: dict[str, Any]) -> Self:
        return cls(**settings)

    def _changed(self) -> dict[str, Any]:
        """The settings that are not at their defaults."""
        required = {f.name: getattr(self, f.name) for f in fields(self) if _has_no_default(f)}
        try:
            usual = type(self)(**required)._to_json()  # as the checks leave them
        except ValueError:
            usual = {field.name: field.default for field in fields(self)}
        return {k: v for k, v in self._to_json().items() if k in required or v != usual.get(k)}

    def _call(self) -> str:
        """The Python that makes these settings again."""
        kind, changed = type(self), ", ".join(f"{k}={v!r}" for k, v in self._changed().items())
        return (
            f"{'oz.' if kind.__module__.startswith('omiczoo.') else ''}{kind.__name__}({changed})"
        )

    # Checks for `__post_init__`. Each leaves the setting in a hashable form that JSON can hold.

    def _set(self, setting: str, value: Any) -> None:
        object.__setattr__(self, setting, value)

    def _check_choice(self, setting: str, choices: Collection[str]) -> None:
        check_choice(setting, getattr(self, setting), choices)

    def _check_whole(self, setting: str, least: int = 1) -> None:
        self._set(setting, whole_number(setting, getattr(self, setting), least))

    def _check_positive(self, setting: str) -> None:
        self._set(setting, positive_number(setting, getattr(self, setting)))

    def _check_sizes(self, setting: str) -> None:
        """Accept one number or several, such as a range, and keep a sorted tuple."""
        value = getattr(self, setting)
        several = isinstance(value, Iterable) and not isinstance(value, str)
        sizes = {whole_number(setting, size) for size in (value if several else [value])}
        if not sizes:
            raise InputError(f"{setting} is empty. Give a number, or a range such as range(3, 16).")
        self._set(setting, tuple(sorted(sizes)))

    def _check_names(self, setting: str) -> None:
        """Accept None, one column name or several, and keep a tuple."""
        value = getattr(self, setting)
        names = () if value is None else [value] if isinstance(value, str) else value
        self._set(setting, tuple(map(str, names)))
