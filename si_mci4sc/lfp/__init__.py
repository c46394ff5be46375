"""Single sweeps of evoked field potentials, recognised and clustered (Travalin, section 3.2.3)."""

from si_mci4sc.lfp.classification import SweepClassification, classify_sweeps

__all__ = ["SweepClassification", "classify_sweeps"]
