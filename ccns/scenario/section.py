"""What every section of a scenario has in common."""

from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, get_origin

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo, model_validator


class Section(BaseModel):
    """Settings that are validated once and never change."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, strict=True)

    @model_validator(mode="before")
    @classmethod
    def _choices_in_any_case(cls, content: Any) -> Any:
        if not isinstance(content, dict):
            return content
        choices = _choice_keys(cls)
        return {
            k: v.strip().lower() if k in choices and isinstance(v, str) else v for k, v in content.items()
        }


@cache
def _choice_keys(section: type[Section]) -> set[str]:
    return {key for key, field in section.model_fields.items() if get_origin(field.annotation) is Literal}


def setting(default: Any, description: str, **limits: Any) -> Any:
    """A setting; its description goes into `ccns init` and the reference page."""
    return Field(default, description=description, **limits)


def _locate(name: str, info: ValidationInfo) -> str:
    context = info.context or {}
    folder = Path() if info.field_name in context.get("changed_keys", ()) else context.get("folder", Path())
    return str((folder / Path(name).expanduser()).resolve()) if name else ""


FileName = Annotated[str, AfterValidator(_locate)]
"""A path, relative to the scenario file that gives it; empty for none."""
