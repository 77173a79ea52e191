"""Draws the README's picture from a held-out run of the benchmark: ``python -m docs.plot_readme``."""

from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks.networks.__main__ import outcomes

_, _, raw, averaged = outcomes(("images, dense, batch norm, SGD", "constant", 0))
figure, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
ax.plot(range(1, len(raw) + 1), raw, color="0.55", linewidth=1, label="the weights, over the full run")
ax.axhline(min(raw), color="0.55", linestyle=":", linewidth=1, label="their best")
ax.plot(range(1, len(averaged) + 1), averaged, color="#0072B2", linewidth=2, label="their average")
ax.axvspan(len(averaged), len(raw), color="#009E73", alpha=0.08)
saved = f"stopped: {len(raw) - len(averaged)} of {len(raw)} epochs saved"
ax.text((len(averaged) + len(raw)) / 2, 0.04, saved, ha="center", transform=ax.get_xaxis_transform())
ax.set(xlabel="epoch", ylabel="validation loss", xlim=(0, len(raw)), title="A network on Fashion-MNIST")
ax.legend(frameon=False, loc="upper center", ncols=3)
ax.margins(y=0.15)
figure.savefig(Path(__file__).parent / "img" / "readme.png", dpi=100)
