"""Components: frozen descriptions in which one declaration gives a setting its checks, docs and file form."""

import hashlib
import inspect
import json
import math
import numbers
import re
import types
import typing
from collections.abc import Iterator, Mapping
from functools import cache, cached_property
from typing import Any, Literal, NoReturn, Self, dataclass_transform

import attrs
import cattrs
import numpy as np

from twin.base import paths, plugins, reprs
from twin.base.arguments import remedy, what_it_is
from twin.base.errors import SettingError, unknown
from twin.base.helping import Plain, unit_of, with_settings
from twin.base.promises import check_arguments, public

_NUMBER = r"\s*[-+]?(\d[\d_]*\.?\d*|\.\d+)([eE][-+]?\d+)?\s*"
_NUMBER_ALONE = " Write the number alone, with no unit and no quotes."


def setting(
    default: Any = attrs.NOTHING,
    *,
    doc: str,
    unit: str = "",
    above: float | None = None,
    least: float | None = None,
    most: float | None = None,
    kw_only: bool = True,
    fixed: str = "",
) -> Any:
    """Declare a setting of a component. That gives it its checks, its paths, its place in files and its help.

    doc, unit: its meaning, and the unit of its numbers.
    above, least, most: limits, which hold for every number in it.
    kw_only: if false, it may be given by position.
    fixed: why a path may not change it alone.

    Examples:
        >>> import twin
        >>> from twin import kit
        >>> class Window(kit.Component):
        ...     thickness: float = twin.setting(default=0.5, doc="Along the beam.", unit="mm", above=0)
        >>> print(Window.__doc__)
        Settings:
            thickness (number, in mm; more than 0; default 0.5):
                Along the beam.
    """
    metadata = {"doc": doc, "unit": unit, "above": above, "least": least, "most": most, "fixed": fixed}
    return attrs.field(default=default, kw_only=kw_only, metadata=metadata)


@public("with_changes _check _refuse")
# Not declared frozen: mypy would then read an inherited setting as the wider type that its constructor takes.
@dataclass_transform(kw_only_default=True, eq_default=False, field_specifiers=(setting,))
class Component(metaclass=Plain):
    """Base of all descriptions. A subclass declares settings, and may add rules that span them in `_check`.

    A component is frozen. `with_changes` gives a copy with other settings.

    Examples:
        >>> import twin
        >>> from twin import kit
        >>> class Window(kit.Component):
        ...     thickness: float = twin.setting(default=0.5, doc="Along the beam.", unit="mm", above=0)
        >>> Window().with_changes({"thickness": 2}).thickness
        2.0
    """

    def __init_subclass__(cls) -> None:
        attrs.frozen(cls, slots=False, init=False, eq=False, repr=False)
        _, *arguments = inspect.signature(cls.__attrs_init__).parameters.values()  # type: ignore[attr-defined]
        # The docstring gives their types in words.
        cls.__signature__ = inspect.Signature([each.replace(annotation=each.empty) for each in arguments])  # type: ignore[attr-defined]
        cls.__doc__ = with_settings(cls)
        check_arguments(cls)

    def __init__(self, *positional: Any, **settings: Any) -> None:
        cls: Any = type(self)
        fields = attrs.fields_dict(cls)
        by_position = [name for name, field in fields.items() if not field.kw_only]
        if len(positional) > len(by_position) or settings.keys() & by_position[: len(positional)]:
            raise SettingError(f"{cls.__name__} takes its settings once each, by keyword: {', '.join(fields)}.")
        settings.update(zip(by_position, positional, strict=False))
        for name in settings.keys() - fields.keys():
            owners = " or ".join(_parts_with(cls, name)) if name != "name" else ""
            hint = f"{name!r} is a setting of its {owners}." if owners else ""
            raise unknown(f"{cls.__name__} setting", name, fields, hint=hint)
        for name, field in fields.items():
            if name in settings:
                settings[name] = _validated(cls, field, settings[name])
            elif field.default is attrs.NOTHING:
                raise SettingError(f"{cls.__name__} needs the setting {name!r}: {field.metadata.get('doc', '')}")
        cls.__attrs_init__(self, **settings)
        self._check()

    def _check(self) -> None:
        """Raise SettingError if the settings contradict each other."""

    def _implied(self, changed: list[list[str]], replaced: Mapping[str, Any]) -> dict[str, Any]:
        """Further settings that must follow when these paths change. It may also refuse the change."""
        return {}

    def _as_setting(self, name: str, value: Any) -> Any:
        cls: Any = type(self)
        return _validated(cls, attrs.fields_dict(cls)[name], value)

    def _refuse(self, cause: str) -> NoReturn:
        raise SettingError(f"{type(self).__name__}: {cause}")

    @classmethod
    def _built_from(cls, value: Any) -> "Component":
        return _component(value, cls)

    @classmethod
    def _from_shorthand(cls, value: Any) -> "Component":
        """Build from something briefer than a table of settings, such as a material's name."""
        plugins.load_all()
        kinds = ", ".join(sorted(_kinds(cls)))
        raise SettingError(
            f"expected a {cls.__name__} ({kinds}), not {what_it_is(value)}. {remedy(value, cls)}".strip()
        )

    def with_changes(self, changes: Mapping[str, Any]) -> Self:
        """A copy with settings replaced, each named by its path, such as "detectors.panel.layout.pitch"."""
        return paths.change(self, changes)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all settings: equal components have equal fingerprints, in any process."""
        return hashlib.sha256(json.dumps(to_plain(self), default=_array_digest, sort_keys=True).encode()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Component) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return reprs.of_component(self)


class FrozenMapping(Mapping[str, Any]):
    """A read-only table that, unlike MappingProxyType, can be sent to another process."""

    def __init__(self, items: Mapping[str, Any] | None = None) -> None:
        self._items = dict(items or {})

    def __getitem__(self, key: str) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


def to_plain(value: Any) -> Any:
    """Components as tables tagged with their `type`, all the way down. Arrays stay arrays."""
    if isinstance(value, Component):
        table = {"type": type(value).__name__}
        for field in attrs.fields(type(value)):  # type: ignore[arg-type]
            held = getattr(value, field.name)
            if held is not None or field.default is not None:
                table[field.name] = to_plain(held)
        return table
    if isinstance(value, Mapping):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [to_plain(item) for item in value]
    return value


def convert(value: Any, annotation: Any) -> Any:
    """`value` as the annotated type. Constructors, files and the command line all come through here.

    It raises SettingError for a value that does not fit, so it also checks a function's arguments.

    Examples:
        >>> import twin
        >>> from twin import kit
        >>> kit.convert([1, 2], tuple[float, ...]), kit.convert("water", twin.Material).density
        ((1.0, 2.0), 1.0)
    """
    return _converter.structure(value, annotation)


def _array_digest(array: np.ndarray) -> str:
    values = array.astype(np.float64 if array.dtype.kind == "f" else np.int64, order="C")
    return f"{array.shape}{hashlib.sha256(values.data).hexdigest()}"


@cache
def _annotations(cls: type) -> dict[str, Any]:
    return typing.get_type_hints(cls)


def _validated(cls: type, field: "attrs.Attribute[Any]", value: Any) -> Any:
    try:
        value = convert(value, _annotations(cls)[field.name])
        _check_limits(value, field.metadata)
    except SettingError as error:
        unit = f" Its unit is {unit_of(field)}." if unit_of(field) and str(error).endswith(_NUMBER_ALONE) else ""
        raise SettingError(f"{cls.__name__}.{field.name}: {error}{unit}") from None
    return value


def _parts_with(cls: type, name: str, depth: int = 2) -> list[str]:
    """The paths of the parts of a class that may have a setting of this name."""

    def kinds(hint: Any) -> list[Any]:
        if inspect.isclass(hint) and issubclass(hint, Component):
            return list(_kinds(hint).values())
        return [kind for each in typing.get_args(hint) for kind in kinds(each)]

    parts = [(key, kind) for key in attrs.fields_dict(cls) for kind in kinds(_annotations(cls)[key])]
    found = [key for key, kind in parts if name in attrs.fields_dict(kind)]
    if depth > 1:
        found += [f"{key}.{rest}" for key, kind in parts for rest in _parts_with(kind, name, depth - 1)]
    return list(dict.fromkeys(found))


def text_remedy(value: Any) -> str:
    """The end of a message, if the value is text that was meant as a number, a list of them, or true or false."""
    if not isinstance(value, str):
        return ""
    if re.fullmatch(rf"{_NUMBER}|[\[(]{_NUMBER}(,{_NUMBER})*[\])]|true|false", value, re.I):
        return f" It is text: drop the quotes, and write {value.strip()}."
    if re.fullmatch(r"\s*[-+]?\d+,\d+\s*", value):
        return " It is text: drop the quotes, and write a decimal point and no comma."
    return _NUMBER_ALONE if re.fullmatch(rf"{_NUMBER}[^\d\s.,].*", value) else ""


def _check_limits(value: Any, metadata: Mapping[str, Any]) -> None:
    above, least, most = (metadata.get(key) for key in ("above", "least", "most"))
    if value is None or (above is None and least is None and most is None):
        return
    values = np.asarray(list(value.values()) if isinstance(value, Mapping) else value)
    for bound, holds, words in (
        (above, np.greater, "more than"),
        (least, np.greater_equal, "at least"),
        (most, np.less_equal, "at most"),
    ):
        if bound is not None and not (within := holds(values, bound)).all():
            limit = f"{bound:g} {metadata['unit']}".strip()
            raise SettingError(f"must be {words} {limit}, not {values[~within].flat[0]:g}.")


def _kinds(base: Any) -> dict[str, type]:
    """The concrete classes that may stand where `base` is asked for."""
    found = {} if inspect.isabstract(base) or base.__name__.startswith("_") else {base.__name__: base}
    for child in base.__subclasses__():
        found |= _kinds(child)
    return found


def _component(value: Any, base: Any) -> Component:
    if isinstance(value, base):
        return value
    if not isinstance(value, Mapping):
        return base._from_shorthand(value)
    kinds = _kinds(base)
    value = {"type" if str(key).casefold() == "type" else str(key): item for key, item in value.items()}
    name = value.get("type", base.__name__)
    if str(name).casefold() not in map(str.casefold, kinds):
        plugins.load_all()  # a file may name a type that nothing has imported yet
        kinds = _kinds(base)
    if "type" not in value and name not in kinds:
        raise SettingError(f"needs a 'type', one of {', '.join(sorted(kinds))}.")
    for known, kind in kinds.items():
        if known.casefold() == str(name).casefold():
            spelt = {field.casefold(): field for field in attrs.fields_dict(kind)}
            settings = {spelt.get(key.casefold(), key): item for key, item in value.items() if key != "type"}
            if len(settings) < len(value.keys() - {"type"}):
                raise SettingError(f"{known} has a setting twice, in different letter case: {', '.join(value)}.")
            return kind(**settings)
    raise unknown(f"{base.__name__} type", name, kinds, hint="A type from another package must be imported first.")


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray | np.generic) and value.ndim == 0 else value


def _float(value: Any, _: Any = None) -> float:
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise SettingError(f"expected a finite number, not {what_it_is(value)}.{text_remedy(value)}")
    return float(value) + 0.0  # −0 and 0 must give one fingerprint


def _int(value: Any, _: Any) -> int:
    if not _float(value).is_integer():
        raise SettingError(f"expected a whole number, not {value!r}.")
    return int(value)


def _exactly(value: Any, kind: type) -> Any:
    if not isinstance(value := _scalar(value), kind):
        needed, advice = ("true or false", text_remedy(value)) if kind is bool else ("text", "")
        raise SettingError(f"expected {needed}, not {what_it_is(value)}.{advice}")
    return value


def _choice(value: Any, annotation: Any) -> str:
    choices = typing.get_args(annotation)
    for choice in choices:
        if str(value).casefold() == choice.casefold():
            return choice
    raise unknown("choice", value, choices)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, tuple | list | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _tuple(value: Any, annotation: Any) -> tuple[Any, ...]:
    kinds = typing.get_args(annotation)
    if kinds[-1] is Ellipsis:
        if not _is_sequence(value):
            raise SettingError(f"expected a list, not {what_it_is(value)}.{text_remedy(value)}")
        kinds = kinds[:1] * len(value)
    elif not _is_sequence(value) or len(value) != len(kinds):
        raise SettingError(f"expected {len(kinds)} values, not {what_it_is(value)}.{text_remedy(value)}")
    return tuple(convert(item, kind) for item, kind in zip(value, kinds, strict=True))


def _union(value: Any, annotation: Any) -> Any:
    """None, or one item, or a list of items: the value's own form picks the arm."""
    arms = [arm for arm in typing.get_args(annotation) if arm is not type(None)]
    absent = value is None or (isinstance(value, str) and value.casefold() == "none" and str not in arms)
    if absent and len(arms) < len(typing.get_args(annotation)):
        return None
    fitting = [arm for arm in arms if (typing.get_origin(arm) is tuple or arm is np.ndarray) == _is_sequence(value)]
    return convert(value, (fitting or arms)[0])


def _mapping(value: Any, annotation: Any) -> FrozenMapping:
    if not isinstance(value, Mapping):
        raise SettingError(f"expected a table of names and values, not {what_it_is(value)}.")
    kind = typing.get_args(annotation)[1]
    return FrozenMapping({_exactly(key, str): convert(_scalar(item), kind) for key, item in value.items()})


def _array(value: Any, _: Any) -> np.ndarray:
    try:
        array = np.array(value, order="C")  # a copy, so that the caller cannot change a frozen component
    except ValueError:
        raise SettingError("expected a rectangular array of numbers, but its rows differ in length.") from None
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        items = np.array(value, dtype=object).flat if array.dtype.kind == "U" else ()
        raise SettingError(
            f"expected an array of finite real numbers.{next(filter(None, map(text_remedy, items)), '')}"
        )
    array = array.astype(np.float64 if array.dtype.kind == "f" else array.dtype.newbyteorder("="), copy=False)
    array.flags.writeable = False
    return array


# The hooks are stricter than cattrs' own, which would turn 2.5 into 2 and "no" into True.
_converter = cattrs.BaseConverter()
_converter.register_structure_hook(float, _float)
_converter.register_structure_hook(int, _int)
_converter.register_structure_hook(bool, _exactly)
_converter.register_structure_hook(str, _exactly)
_converter.register_structure_hook(np.ndarray, _array)
_converter.register_structure_hook(Component, _component)
_converter.register_structure_hook_func(lambda kind: typing.get_origin(kind) is Literal, _choice)
_converter.register_structure_hook_func(lambda kind: typing.get_origin(kind) is tuple, _tuple)
_converter.register_structure_hook_func(lambda kind: typing.get_origin(kind) is Mapping, _mapping)
_converter.register_structure_hook_func(lambda kind: typing.get_origin(kind) in (types.UnionType, typing.Union), _union)
