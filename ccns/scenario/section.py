"""What every section of a scenario has in common."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar, get_origin

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo, model_validator

from ccns_core.files import legible

Model = TypeVar("Model", bound=BaseModel)

FILE_KEY_ENDS = ("_file", "_files")
_HERE = "$PWD/"


class Section(BaseModel):
    """Settings that are validated once and never change."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, strict=True)

    @model_validator(mode="before")
    @classmethod
    def _choices_in_any_case(cls, content: Any) -> Any:
        if not isinstance(content, dict):
            return content
        choices = {key for key, field in cls.model_fields.items() if get_origin(field.annotation) is Literal}
        return {
            k: v.strip().lower() if k in choices and isinstance(v, str) else v for k, v in content.items()
        }

    @model_validator(mode="after")
    def _has_no_conflict(self) -> Self:
        if conflict := next(self._conflicts(), None):
            raise ValueError(conflict)
        return self

    def _conflicts(self) -> Iterator[str]:
        """What is wrong with settings that are each allowed alone."""
        yield from ()


def flattened(settings: BaseModel) -> dict[str, Any]:
    """Every value by its `section.key`."""
    sections = {title: section for title, section in settings if isinstance(section, Section)}
    return {f"{title}.{key}": value for title, section in sections.items() for key, value in section}


def setting(default: Any, description: str, **limits: Any) -> Any:
    """A setting; its description goes into `ccns init` and the reference page."""
    return Field(default, description=description, **limits)


def _locate(name: str, info: ValidationInfo) -> str:
    if not name:
        return ""
    context = info.context or {}
    folder = Path() if info.field_name in context.get("changed_keys", ()) else context.get("folder", Path())
    path = Path(name.removeprefix(_HERE)) if name.startswith(_HERE) else folder / Path(name).expanduser()
    return str(path.resolve() if ".." in path.parts else path.absolute())  # A link keeps its own name.


FileName = Annotated[str, AfterValidator(_locate)]
"""A path from the scenario file that gives it, from `~` or from `$PWD`; empty for none."""


def with_portable_names(settings: Model, folder: Path) -> Model:
    """A copy to store in `folder`, whose file names do not spell out where the user keeps things."""

    def stored(key: str, value: Any) -> Any:
        if isinstance(value, BaseModel):
            return with_portable_names(value, folder)
        if isinstance(value, list):
            return [stored(key, item) for item in value]
        return legible(_portable(Path(value), folder)) if value and key.endswith(FILE_KEY_ENDS) else value

    return settings.model_copy(update={key: stored(key, value) for key, value in settings})


def _portable(path: Path, folder: Path) -> str:
    """From `folder` if the two lie together, or else from the current or the home folder."""
    places = folder.resolve(), Path.cwd(), Path(os.path.expanduser("~"))  # noqa: PTH111 (may be no home)
    beside, here, home = (len({*path.parents} & {place, *place.parents}) for place in places)
    if beside > 1 and beside >= max(here - 1, home):
        return os.path.relpath(path, places[0])
    if here > max(home, 1):
        return _HERE + os.path.relpath(path)
    return f"~/{path.relative_to(places[2])}" if home == len(places[2].parts) > 1 else str(path)
