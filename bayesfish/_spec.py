"""The base of every specification: immutable, checked on the way in, and plain to save."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from bayesfish.errors import InputError, suggest

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


class _Plain(ModelMetaclass):
    """Keeps pydantic's own names out of `help` and of completion. They still work."""

    def __dir__(cls) -> list[str]:
        own = (vars(kind) for kind in cls.__mro__ if isinstance(kind, _Plain))
        names = {name for table in own for name in table if not name.startswith(("_", "model_"))}
        return sorted(names | {"__init__"})


class Spec(BaseModel, metaclass=_Plain):
    """Settings given by keyword. Bad ones raise `InputError`, with the key and the cure."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True, allow_inf_nan=False)

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except ValidationError as error:
            problems = _explain(error, settings) + self._behind_unknown_keys(settings)
            raise InputError(*dict.fromkeys(problems)) from None

    def _behind_unknown_keys(self, settings: Mapping[str, Any]) -> list[str]:
        """An unknown key stops the checking, so the known ones are checked again without it."""
        known = {key: value for key, value in settings.items() if key in type(self).model_fields}
        try:
            if len(known) < len(settings):
                BaseModel.__init__(self, **known)
        except ValidationError as error:
            return _explain(error, known, given_only=True)
        return []

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, settings: Any) -> Any:
        if isinstance(settings, Mapping) and cls.model_config.get("extra") == "forbid":
            known = [field.alias or name for name, field in cls.model_fields.items()]
            unknown = [key for key in settings if key not in known]
            if unknown:
                raise InputError(*(f"Unknown key '{k}'. {cls._hint(k, known)}" for k in unknown))
        return settings

    @classmethod
    def _hint(cls, key: str, known: list[str]) -> str:
        return suggest(key, known)

    def replace(self, **changes: Any) -> Self:
        """A copy with some settings changed."""
        given = {name: getattr(self, name) for name in self.model_fields_set}
        return type(self)(**{**given, **changes})

    def __repr_args__(self) -> Any:
        fields = type(self).model_fields
        return [
            (name, value)
            for name, value in super().__repr_args__()
            if name in self.model_fields_set and value is not fields[name].default
        ]

    def __dir__(self) -> list[str]:
        return sorted({*dir(type(self)), *type(self).model_fields})

    def __str__(self) -> str:
        return repr(self)


def _explain(
    error: ValidationError, settings: Mapping[str, Any], given_only: bool = False
) -> list[str]:
    """One message for each place at fault; a union of types reports a place once a member."""
    faults: dict[str, list[Any]] = {}
    for fault in error.errors():
        if not given_only or (fault["loc"] and fault["type"] != "missing"):
            faults.setdefault(_place(fault, settings), []).append(fault)
    messages: list[str] = []
    for place, found in faults.items():
        if any(other.startswith((f"{place}.", f"{place}[")) for other in faults):
            continue
        causes = [fault["ctx"]["error"] for fault in found if fault["type"] == "value_error"]
        if causes:
            texts = getattr(causes[0], "problems", [str(causes[0])])
        elif found[0]["type"] == "missing":
            texts = ["This setting is needed. Add it."]
        else:
            wanted = dict.fromkeys(f["msg"].removeprefix("Input should be ") for f in found)
            texts = [f"Found {found[0]['input']!r:.80}, but expected: {', or '.join(wanted)}."]
        messages += [f"{place}: {text}" if place else text for text in texts]
    return messages


def _place(fault: Any, settings: Any) -> str:
    """The path to the value at fault, without the type names that pydantic mixes into it."""
    place = ""
    for step in fault["loc"]:
        if isinstance(settings, Mapping) and step in settings:
            place, settings = f"{place}.{step}", settings[step]
        elif isinstance(settings, list | tuple) and isinstance(step, int) and step < len(settings):
            place, settings = f"{place}[{step + 1}]", settings[step]
        elif fault["type"] == "missing" and step == fault["loc"][-1] and isinstance(step, str):
            place = f"{place}.{step}"
    return place.removeprefix(".")
