"""A detector's MTF, noise power spectrum and DQE."""

from os import PathLike

from matplotlib.figure import Figure

from twin.hardware.detectors.quality import DetectorQuality
from twin.plots.pictures import save_figure


def save_detector_quality(quality: DetectorQuality, path: str | PathLike[str]) -> None:
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    curves = {"Presampled MTF": quality.mtf, "Normalised noise power, mm²": quality.nps, "DQE": quality.dqe}
    for axes, (title, curve) in zip(figure.subplots(1, 3), curves.items(), strict=True):
        axes.plot(curve.frequency, curve)
        top = 1.1 * float(curve.max()) if curve is quality.nps else 1.02
        axes.set(title=title, xlabel="Frequency, 1/mm", xlim=(0, float(curve.frequency[-1])), ylim=(0, top))
        axes.grid(alpha=0.3)
    figure.axes[0].axvline(quality.nyquist, color="grey", linestyle=":", label="Nyquist")
    figure.axes[0].legend()
    save_figure(figure, path)
