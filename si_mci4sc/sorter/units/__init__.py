"""Templates and their spike trains in, units out.

Each question has a module that gathers its evidence, with no threshold in it: `one_cell`, `parts`, `artefacts` and
`quality`. The fitted `models` turn evidence into odds, and `grouping` joins templates by those.
"""
