"""What settles the things that a file leaves open. The command line imports this at start-up."""

from __future__ import annotations

from dataclasses import dataclass

from kronflow.model.errors import InputError, require_choice

CHOICES = {
    "decimal": ("point", "comma"),
    "date_order": ("dmy", "mdy", "ymd"),
    "abc": ("constant-first", "quadratic-first"),
}


@dataclass(frozen=True)
class ReadOptions:
    """Each field `x_y` is the keyword `x_y` of `kronflow.load` and the flag `--x-y`."""

    decimal: str | None = None
    """The decimal mark, point or comma, where numbers such as 1,250 leave it open."""
    encoding: str | None = None
    """The code page of text that is not Unicode, such as cp1250."""
    date_order: str | None = None
    """dmy, mdy or ymd, where dates such as 01/02/2025 leave it open."""
    abc: str | None = None
    """Whether a, of cost columns a, b, c, is constant-first or quadratic-first."""
    loss_base_mva: float | None = None
    """The base of loss coefficients whose file states none; 1 if they are in MW."""
    ignore_columns: tuple[str, ...] = ()
    """Columns to leave unread."""
    timezone: str | None = None
    """The zone of time stamps without an offset, such as Europe/Berlin."""
    period_hours: float | None = None
    """The length of numbered periods; 1 unless given."""

    def __post_init__(self) -> None:
        if self.decimal in (".", ","):
            object.__setattr__(self, "decimal", "point" if self.decimal == "." else "comma")
        given = self.ignore_columns or ()
        names = given.split(",") if isinstance(given, str) else given
        object.__setattr__(self, "ignore_columns", tuple(map(str, names)))
        for name, choices in CHOICES.items():
            if getattr(self, name) is not None:
                require_choice(f"--{name.replace('_', '-')}", getattr(self, name), choices)
        for name in ("loss_base_mva", "period_hours"):
            value = getattr(self, name)
            if value is not None and (isinstance(value, str) or not 1e-9 <= value <= 1e9):
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} must be a positive number, not {value!r}.")


DEFAULT_OPTIONS = ReadOptions()
