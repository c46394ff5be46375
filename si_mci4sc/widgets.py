"""Plots of the analyzer extensions, called like SpikeInterface's own widgets."""

from si_mci4sc.views.report.ica_widgets import MixingMapsWidget, SnrChangeWidget
from si_mci4sc.views.report.pouzat_widgets import Chi2TestWidget, NoiseChecksWidget, ProjectionTestWidget, SdTestWidget

plot_noise_checks = NoiseChecksWidget
plot_sd_test = SdTestWidget
plot_chi2_test = Chi2TestWidget
plot_projection_test = ProjectionTestWidget
plot_mixing_maps = MixingMapsWidget
plot_snr_change = SnrChangeWidget

__all__ = [
    "plot_chi2_test",
    "plot_mixing_maps",
    "plot_noise_checks",
    "plot_projection_test",
    "plot_sd_test",
    "plot_snr_change",
]
