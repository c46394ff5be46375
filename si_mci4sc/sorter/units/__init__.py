"""Templates and their spike trains in, units out.

`grouping` joins the `variants` of one cell, and templates that take turns as it moves. `artefacts` and `parts` name
what is no cell, and `quality` estimates each unit's contamination.
"""
