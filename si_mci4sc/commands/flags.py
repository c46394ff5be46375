"""The flags that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

_READING = "How to read PATH"
Recorded = Annotated[Path, Argument(help="The file or folder that the rig wrote.", show_default=False)]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="A parameter; it may be repeated, and beats --params.")
]
Jobs = Annotated[int, Option("--jobs", "--n-jobs", "-j", help="Cores, or -1 for all.")]
Format = Annotated[
    str | None,
    Option(
        "--format",
        help="Such as openephys, neuralynx or raw: any that SpikeInterface reads.",
        show_default="detected",
        rich_help_panel=_READING,
    ),
]
Stream = Annotated[
    str | None, Option(help="Its name, or a part of it, if several could be meant.", rich_help_panel=_READING)
]
Block = Annotated[int | None, Option(min=0, help="Which experiment or block, from 0.", rich_help_panel=_READING)]
Rate = Annotated[
    float | None, Option("--rate", "--sampling-rate", help="In Hz, for raw and .npy files.", rich_help_panel=_READING)
]
Channels = Annotated[
    int | None,
    Option("--channels", "--num-channels", min=1, help="How many a raw file interleaves.", rich_help_panel=_READING),
]
Dtype = Annotated[str | None, Option(help="Of a raw file's samples.", show_default="int16", rich_help_panel=_READING)]
HeaderBytes = Annotated[int, Option(min=0, help="Before a raw file's samples.", rich_help_panel=_READING)]
Gain = Annotated[float | None, Option(help="µV for one unit of the samples.", rich_help_panel=_READING)]
Insist = Annotated[
    bool, Option("--insist", help="Use these flags though the samples contradict them.", rich_help_panel=_READING)
]
CutOuts = Annotated[
    bool,
    Option(
        "--cut-outs", "--cutouts", help="Take the cut-out spikes, though there is a trace.", rich_help_panel=_READING
    ),
]


class Origin(StrEnum):
    CLOCK = "clock"
    START = "start"


TimesFrom = Annotated[
    Origin | None,
    Option(
        case_sensitive=False,
        help="Whether files of times are on the rig's clock, which `info` shows, or count from the first sample.",
        show_default="clock",
    ),
]
Nwb = Annotated[bool, Option("--nwb", help="Write the units as an NWB file too.")]
Metadata = Annotated[Path | None, Option(help="A TOML or JSON file that tells NWB of the subject and the session.")]
Events = Annotated[Path | None, Option(help="A file of event times, and perhaps their kinds, for rasters and PSTHs.")]
Sorted = Annotated[Path, Argument(help="One that `sort` wrote.", show_default=False)]

_GEOMETRY = "Where the channels are"
ProbeName = Annotated[
    Path | None,
    Option(
        "--probe",
        help="A probeinterface JSON, a .prb, a CSV with x and y in µm, or MAKER/NAME in probeinterface's library.",
        rich_help_panel=_GEOMETRY,
    ),
]
OnlyProbeChannels = Annotated[
    bool, Option("--only-probe-channels", help="Leave out channels that the probe lacks.", rich_help_panel=_GEOMETRY)
]
Wiring = Annotated[
    str | None, Option(help="A pathway of probeinterface's, such as 'H32>RHD2132'.", rich_help_panel=_GEOMETRY)
]
GroupSize = Annotated[
    int | None, Option(min=1, help="Channels in a row that make a group: 4 for tetrodes.", rich_help_panel=_GEOMETRY)
]
