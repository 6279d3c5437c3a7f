"""What every part of the config shares: fixed keys, safe names, durations and times."""

import datetime as dt
import difflib
import re
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, model_validator

_MINUTES = {"min": 1, "h": 60, "d": 1440}


class Section(BaseModel):
    """A frozen mapping that answers an unknown key with the nearest known one."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, serialize_by_alias=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in given if isinstance(given, dict) else ():
            if key not in known:
                nearest = difflib.get_close_matches(str(key), known, n=1)
                hint = f"did you mean {nearest[0]!r}?" if nearest else f"the keys are {', '.join(known)}"
                raise ValueError(f"unknown key {key!r}; {hint}")
        return given


def duration(text: str) -> dt.timedelta:
    """Read `30min`, `1h` or `1d`."""
    match = re.fullmatch(r"\s*([1-9]\d{0,4})\s*(min|h|d)\s*", text.lower())
    if not match:
        raise ValueError(f"{text!r} is not a duration; write it like 30min, 3h or 1d")
    return dt.timedelta(minutes=int(match[1]) * _MINUTES[match[2]])


def spell_duration(length: dt.timedelta) -> str:
    """The inverse of `duration`, in the largest unit that fits."""
    minutes = round(length.total_seconds() / 60)
    unit = next(unit for unit in ("d", "h", "min") if minutes % _MINUTES[unit] == 0)
    return f"{minutes // _MINUTES[unit]}{unit}"


def _name(text: str) -> str:
    if not re.fullmatch(r"\w[\w.+-]{0,63}", text):
        raise ValueError(f"{text!r} cannot name a folder; use up to 64 letters, digits, '_', '-' and '.'")
    return text


def _moment(given: Any) -> dt.datetime | dt.date:
    if isinstance(given, str):
        text = given.strip()
        try:
            given = (dt.date if len(text) <= 10 else dt.datetime).fromisoformat(text)
        except ValueError:
            given = text
    if not isinstance(given, dt.date):
        raise ValueError(f"{given!r} is not a date or time; write it like 2019-08-24 or 2019-08-24T06:00")
    if isinstance(given, dt.datetime) and given.tzinfo:
        return given.astimezone(dt.UTC).replace(tzinfo=None)
    return given


def first_instant(moment: dt.date) -> dt.datetime:
    return moment if isinstance(moment, dt.datetime) else dt.datetime.combine(moment, dt.time.min)


def last_instant(moment: dt.date) -> dt.datetime:
    """A bare date stands for its whole day."""
    return moment if isinstance(moment, dt.datetime) else dt.datetime.combine(moment, dt.time(23, 59, 59))


Name = Annotated[str, BeforeValidator(str), AfterValidator(_name)]
Duration = Annotated[str, BeforeValidator(lambda given: spell_duration(duration(str(given))))]
Moment = Annotated[dt.datetime | dt.date, BeforeValidator(_moment)]
