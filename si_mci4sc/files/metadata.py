"""Read the small file that tells NWB of the subject and the session."""

import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError

from si_mci4sc.base.text import read_text
from si_mci4sc.files.formats.streams import cause_of
from si_mci4sc.files.nwb_units import try_metadata
from si_mci4sc.files.parameters import read_json

_DURATION = r"P(\d+(\.\d+)?[YMWD])*(T(\d+(\.\d+)?[HMS])+)?"


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)


class _Subject(_Part):
    subject_id: str
    species: str
    sex: Literal["M", "F", "U", "O"]
    age: Annotated[str, Field(pattern=rf"^{_DURATION}(/({_DURATION})?)?$", min_length=3)]
    description: str | None = None
    strain: str | None = None
    genotype: str | None = None
    weight: str | None = None


class _Session(_Part):
    session_start_time: AwareDatetime | None = None
    session_description: str | None = None
    session_id: str | None = None
    experiment_description: str | None = None
    experimenter: list[str] | str | None = None
    lab: str | None = None
    institution: str | None = None
    keywords: list[str] | None = None
    location: str | None = None  # of the electrodes
    device: str | None = None


class _Metadata(_Part):
    subject: _Subject | None = None
    session: _Session = _Session()


def _check_with_pynwb(path: Path, metadata: dict[str, Any]) -> None:
    """Refuse what pynwb would refuse after the sorting. Each value is tried alone, to tell which is at fault."""
    for part, values in metadata.items():
        for name, value in values.items():
            try:
                try_metadata({part: {name: value}})
            except Exception as error:  # pynwb, hdmf and h5py each raise their own kinds
                raise ValueError(
                    f"{path}, {part}.{name}: NWB cannot store {value!r} ({cause_of(error)}). Change it."
                ) from None


def read_metadata(path: Path) -> dict[str, Any]:
    """Read TOML or JSON as plain values, which an NWB file is known to take."""
    text = read_text(path)
    try:
        values = read_json(path) if text.lstrip().startswith("{") else tomllib.loads(text)
        metadata = dict(_Metadata.model_validate(values).model_dump(mode="json", exclude_none=True))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}. Write name = value, with text in quotes.") from None
    except ValidationError as error:
        fault = error.errors()[0]
        cause = 'give a duration such as "P90D"' if fault["loc"][-1:] == ("age",) else fault["msg"]
        raise ValueError(
            f"{path}, {'.'.join(map(str, fault['loc']))}: {cause}. It takes [subject] with "
            f"{', '.join(_Subject.model_fields)}, and [session] with {', '.join(_Session.model_fields)}."
        ) from None
    _check_with_pynwb(path, metadata)
    return metadata
