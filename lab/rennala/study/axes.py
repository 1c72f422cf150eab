"""The keys that a study changes: the axes of its flags, and its file's `[variants]`."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from rennala_core.errors import InputError
from rennala_core.spec.loading import VARIANTS, parse_value

METHOD = "method.name"
SEED = "seed"
VARIANT = "variant"


class Axis(NamedTuple):
    """A key of the experiment, and the values that the study tries for it."""

    key: str
    values: list[Any]

    @property
    def is_numeric(self) -> bool:
        return all(type(value) in (int, float) for value in self.values)

    @property
    def is_plain(self) -> bool:
        """Methods are always compared and seeds are always averaged, whichever flag names them."""
        return self.key not in (METHOD, SEED)

    @staticmethod
    def parse(flag: str, text: str) -> "Axis":
        key, _, values = text.partition("=")
        if not values.strip(", "):
            raise InputError(f"{flag} {text}: expected KEY=A,B, such as method.step_size=0.1,0.5")
        if "[" in values or "{" in values:  # their commas are not separators
            return Axis(key.strip(), parse_value(f"[{values}]"))
        with suppress(InputError):  # nor are those in quotes
            return Axis(key.strip(), parse_value(f"[{values}]"))
        return Axis(key.strip(), [parse_value(v.strip()) for v in values.split(",") if v.strip()])


class Variant(NamedTuple):
    """One line of the figures, with the keys that it sets and those that are tuned for it alone."""

    name: str
    fixed: dict[str, Any]
    vary: list[Axis]

    @property
    def own_keys(self) -> set[str]:
        return {*self.fixed, *(axis.key for axis in self.vary)}


def variants_in(document: dict[str, Any], source: str) -> list[Variant]:
    tables = document.get(VARIANTS, {})
    if not isinstance(tables, dict):
        raise InputError(f'{source}: write each variant as a table, such as [variants."Adam"]')
    variants = []
    for name, table in tables.items():
        where = f"{source}: variants.{name!r}"
        is_sound = isinstance(table, dict) and all(isinstance(v, dict) for v in table.values())
        if not (is_sound and table.keys() <= {"set", "vary"}):
            raise InputError(
                f'{where} may have only the tables set and vary, as in set = {{ "method.name" = '
                '"async" }. Put a name that has a dot in quotes'
            )
        fixed = dict(_dotted(table.get("set", {})))
        vary = [Axis(*each) for each in _dotted(table.get("vary", {}))]
        for key, values in vary:
            if not (isinstance(values, list) and values):
                raise InputError(f"{where}: vary needs a list of values for {key}")
            if key in fixed:
                raise InputError(f"{where} both sets and varies {key}; choose one")
        variants.append(Variant(name, fixed, vary))
    return variants


def _dotted(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Makes `method.name = …` mean the same with quotes around the key as without."""
    for key, value in table.items():
        if isinstance(value, dict) and value and "." not in key:
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def as_typed(value: Any) -> str:
    """Formats a value as a user would type it: with TOML's brackets, but no quotes."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}={as_typed(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_typed, value)) + "]"
    return str(value).lower() if isinstance(value, bool) else str(value)
