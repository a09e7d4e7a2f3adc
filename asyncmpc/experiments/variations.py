"""Turn the `vary` of a comparison into scenarios."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from asyncmpc.errors import ModelError
from asyncmpc.model.base import Model, require_kind
from asyncmpc.model.names import position_of, positions_by_name
from asyncmpc.model.problem import Problem
from asyncmpc.model.scenario import Scenario
from asyncmpc.text import suggestion

# A scenario file has these tables at its top, so their names there work as keys too.
_FILE_KEYS = {
    "solver": ["settings"],
    **{key: ["problem", key] for key in ("horizon", "terminal", "shared", "subsystems")},
}
# A network has one or the other, so setting one clears the other.
_RIVAL_KEYS = {"graph": "edges", "edges": "graph"}


class Variation(NamedTuple):
    labels: dict[str, object]  # What the table shows for each varied key.
    scenario: Scenario


def variations(scenario: Scenario, vary: Mapping[str, Iterable[Any]]) -> list[Variation]:
    """One for each combination of values. The last key changes fastest."""
    require_kind(vary, Mapping, "vary")
    for key in vary:
        if str(key).endswith(".x0") and "initial_states" in scenario.model_fields_set:
            reason = 'the initial_states of the scenario override it; vary "initial_states"'
            raise ModelError(reason, f"vary[{key!r}]")
    choices = [_choices(key, values) for key, values in vary.items()]
    found = []
    for combination in itertools.product(*choices):
        labels = {}
        changed = scenario
        for key, (label, value) in zip(vary, combination, strict=True):
            first, *rest = key.split(".")
            try:
                changed = _replaced(changed, [*_FILE_KEYS.get(first, [first]), *rest], value)
            except ModelError as error:
                raise ModelError(str(error), f"vary[{key!r}]") from None
            labels[key] = label
        found.append(Variation(labels, changed))
    return found


def _choices(key: object, values: Iterable[Any]) -> list[tuple[object, Any]]:
    """Each value with its label."""
    field = f"vary[{key!r}]"
    if not isinstance(key, str):
        raise ModelError('expected a dotted key, such as "network.delay"', field)
    if key == "network.seed":
        raise ModelError("the seed is varied already; give these values as seeds", field)
    if key in ("settings.method", "solver.method"):
        raise ModelError('give each method as an algorithm, as in {"Newton": "newton"}', field)
    if isinstance(values, str | Model) or not isinstance(values, Iterable):
        raise ModelError("expected a list of values, or a mapping from labels to values", field)
    if isinstance(values, Mapping):
        choices = list(values.items())
    else:
        choices = [(_label_of(value), value) for value in values]
    if not choices:
        raise ModelError("is empty; give at least one value", field)
    texts = [repr(label) for label, _ in choices]
    if len(set(texts)) < len(texts):
        reason = "two of its values would look alike in the table; map a label to each value"
        raise ModelError(reason, field)
    return choices


def _label_of(value: object) -> object:
    """Numbers and words stand for themselves, and anything else is put into words."""
    if isinstance(value, str | Real):  # Not None, which pandas would take for a missing value.
        return value
    return getattr(value, "__name__", None) or str(value)


def _replaced(holder: Any, path: Sequence[str], value: object) -> Any:
    """A copy of `holder`, with `value` at the end of `path`."""
    if not path:
        return value
    key, *rest = path
    if not isinstance(holder, Model):
        raise ModelError(f"nothing lies under the key before {key!r}; end the key there")
    if key not in (known := list(type(holder).model_fields)):
        raise ModelError(f"{key!r} is unknown; {suggestion(key, known)}")
    if isinstance(holder, Problem) and key == "subsystems" and rest:
        return holder.replace(subsystems=_subsystems_replaced(holder, rest, value))
    changes = {key: _replaced(getattr(holder, key), rest, value)}
    if key in _RIVAL_KEYS and value is not None:
        changes[_RIVAL_KEYS[key]] = None
    return holder.replace(**changes)


def _subsystems_replaced(problem: Problem, path: Sequence[str], value: object) -> list[Any]:
    """The path goes on with a subsystem's name or position, or with `*` for all of them."""
    which, *rest = path
    chosen = range(len(problem.names))
    if which != "*":
        position = position_of(which, positions_by_name(problem.names), "")
        chosen = range(position, position + 1)
    return [
        _replaced(subsystem, rest, value) if position in chosen else subsystem
        for position, subsystem in enumerate(problem.subsystems)
    ]
