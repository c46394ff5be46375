"""The page, and the CSV and JSON files beside it, of all that a folder holds."""

import json

import pandas as pd

from benchmarks import accuracy
from benchmarks.folder import FORMAT_VERSION
from benchmarks.study import Lab
from benchmarks.tables import Table
from si_mci4sc.base.storage import writing
from si_mci4sc.files.output import write_csv
from si_mci4sc.views.report.page import Section, write_page


def keep_section(lab: Lab, name: str, tables: list[Table]) -> None:
    """For this report, and for later ones on the same folder."""
    lab.folder.put(f"sections/{name}", [[*table[:3], table.rows.to_dict("list")] for table in tables])


def write_report(lab: Lab) -> list[Table]:
    """Returns the tables."""
    runs, path, commands = accuracy.every_run(lab), lab.folder.path, lab.folder.commands
    tables = accuracy.tables(lab, runs) if runs else []
    for section in lab.folder.under("sections"):
        tables += [Table(name, title, method, pd.DataFrame(rows)) for name, title, method, rows in section]
    tables.append(Table("commands", "Commands", "What was run into this folder, and where.", pd.DataFrame(commands)))
    for table in tables:
        write_csv(table.rows, path / f"{table.name}.csv")
    accuracy.draw_collisions(runs, path / "collisions.png")
    everything = {
        "format_version": FORMAT_VERSION,
        "tables": {
            table.name: {"method": table.method, "rows": json.loads(table.rows.to_json(orient="records"))}
            for table in tables
        },
        "runs": runs,
    }
    with writing(path / "results.json") as file:
        file.write(json.dumps(everything).encode())
    sections = [Section(table.title, table.method, table.rows) for table in tables]
    facts = {name.title(): "; ".join(dict.fromkeys(one[name] for one in commands)) for name in ("hardware", "versions")}
    facts |= {"Seeds": ", ".join(map(str, sorted({run["seed"] for run in runs})))} if runs else {}
    warnings = ["The runs come from more than one machine, so their times do not compare."] * (";" in facts["Hardware"])
    write_page(
        path / "report.html", "Benchmarks", facts, warnings, [*sections[:2], *accuracy.plots(runs), *sections[2:]]
    )
    return tables
