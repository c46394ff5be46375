"""`si-mci4sc sort` on several recordings."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

import typer

from si_mci4sc.commands.exits import one_line_errors
from si_mci4sc.commands.runs import Finished, Output


def session_names(paths: Sequence[Path]) -> list[str]:
    """Name each recording differently: by its own name, with as many of its folders' names before it as that takes."""
    if len(set(whole := [path.resolve() for path in paths])) < len(paths):
        raise ValueError("A recording is given twice. Give each once.")
    common = (
        Path(os.path.commonpath([path.parent for path in whole])) if len({one.anchor for one in whole}) == 1 else None
    )
    parts = [path.relative_to(common).parts if common else path.parts[1:] for path in whole]
    plain, full = ["-".join((*own[:-1], Path(own[-1]).stem)) for own in parts], ["-".join(own) for own in parts]
    stems = [path.stem for path in whole]
    return next((names for names in (stems, plain, full) if len({one.casefold() for one in names}) == len(names)), full)


def sort_each(paths: Sequence[Path], parent: Path, overwrite: bool, sort: Callable[[Path, Output], None]) -> list[Path]:
    """Sort each recording into a folder of its own, and return those that failed."""
    failed, skipped = [], 0
    for number, (path, name) in enumerate(zip(paths, session_names(paths), strict=True), 1):
        print(f"[{number} of {len(paths)}] {path}", flush=True)
        try:
            with one_line_errors():
                try:
                    sort(path, output := Output(parent / f"{name}-sorted", overwrite, is_of_a_batch=True))
                except Finished:
                    print(f"It is finished already, in {output.folder}.", flush=True)
                    skipped += 1
        except typer.Exit:
            failed.append(path)
    print(f"Sorted {len(paths) - skipped - len(failed)}, skipped {skipped} as finished, and failed on {len(failed)}.")
    return failed
