"""Import si_mci4sc whenever SpikeInterface's sorters are imported.

`si-mci4sc autoload on` copies this file to site-packages, and `si-mci4sc autoload off` removes it.
It runs at every start of Python, so it imports next to nothing.
"""

from __future__ import annotations

import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class _Finder:
    """Lets the usual finders locate the sorters, and imports the plugin once they have loaded."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "spikeinterface.sorters":
            return None
        from importlib import import_module, machinery, util

        spec: Any = machinery.PathFinder.find_spec(name, path)
        if spec is not None and util.find_spec("si_mci4sc"):
            execute = spec.loader.exec_module

            def exec_module(module: Any) -> None:
                execute(module)
                import_module("si_mci4sc")

            spec.loader.exec_module = exec_module
        return spec


def install() -> None:
    """Start watching imports."""
    sys.meta_path.insert(0, _Finder())
