"""A spike table in, templates out.

Propose: `discovery` gathers the table's snippets into `clusters`.
Decide: the `score`, fitted on `lines`, rules on `regrouping`, `assignment` and `dropping`.
Fit: `templates` models each cluster that is left, with an allowance for `faint` cells.
Start at `rounds`.
"""
