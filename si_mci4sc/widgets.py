"""Plots of the analyzer extensions, called like SpikeInterface's own widgets."""

from si_mci4sc.report.pouzat_widgets import Chi2TestWidget, NoiseChecksWidget, ProjectionTestWidget, SdTestWidget

plot_noise_checks = NoiseChecksWidget
plot_sd_test = SdTestWidget
plot_chi2_test = Chi2TestWidget
plot_projection_test = ProjectionTestWidget

__all__ = ["plot_chi2_test", "plot_noise_checks", "plot_projection_test", "plot_sd_test"]
