"""Complete a scenario file's subsystems with their defaults, their series and their kind."""

from collections.abc import Mapping
from typing import Any

from asyncmpc import energy
from asyncmpc.errors import ModelError
from asyncmpc.files.sources import Sources, read_where
from asyncmpc.model.base import checked, require_known_keys
from asyncmpc.model.sizes import MOST_AGENTS, require_at_most
from asyncmpc.model.subsystem import Subsystem
from asyncmpc.text import suggestion

KINDS = ("charger", "battery", "heat_pump")


def completed(subsystems: list[Any], defaults: object, sources: Sources) -> list[Any]:
    require_at_most(len(subsystems), MOST_AGENTS, "subsystems", "subsystems")
    if not isinstance(defaults, Mapping):
        raise ModelError("expected a table of subsystem keys", "defaults")
    if not any(isinstance(each, Mapping) and "kind" in each for each in (defaults, *subsystems)):
        known = [*Subsystem.model_fields, "kind", "where"]
        checked(lambda keys: require_known_keys(keys, known), defaults, "defaults")

    def complete(own: Any) -> Any:
        return _built(_with_defaults(own, defaults), sources) if isinstance(own, Mapping) else own

    return [checked(complete, own, f"subsystems[{index}]") for index, own in enumerate(subsystems)]


def _with_defaults(own: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Whatever a subsystem says about a key, as a constant or a schedule, beats the defaults."""
    merged = {**defaults, **own}
    usual = defaults.get("schedule")
    special = own.get("schedule", {})
    if isinstance(usual, Mapping) and isinstance(special, Mapping):
        kept = {key: rows for key, rows in usual.items() if key not in own}
        merged["schedule"] = kept | {**special}
    return merged


def _built(keys: dict[str, Any], sources: Sources) -> Any:
    """A device if the keys name a `kind`, and otherwise the keys with their series read in."""
    kind = keys.pop("kind", None)
    where = checked(read_where, keys.pop("where", {}), "where")
    if kind is None:
        return sources.filled(keys, where, arguments=False)
    name = str(kind).strip().lower().replace(" ", "_").replace("-", "_")
    if name not in KINDS:
        raise ModelError(f"there is no kind {kind!r}; {suggestion(kind, KINDS)}", "kind")
    if not isinstance(keys.get("schedule") or {}, Mapping):
        raise ModelError("expected a table of keys", "schedule")
    if sources.calendar is not None:
        keys.setdefault("step_hours", sources.calendar.step_minutes / 60)
    return getattr(energy, name)(**sources.filled(keys, where, arguments=True))
