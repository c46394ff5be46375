"""Where the `si-mci4sc` command starts. Importing the package registers it with SpikeInterface, which takes seconds."""

import sys
from importlib.util import find_spec, module_from_spec


def main() -> None:
    """Run the command. One that only asks for help does without the package's `__init__`."""
    if sys.argv[1:] in ([], ["--help"]) or sys.argv[2:] == ["--help"]:
        spec = find_spec("si_mci4sc")
        assert spec is not None
        sys.modules.setdefault(spec.name, module_from_spec(spec))
    from si_mci4sc.cli import app

    app()
