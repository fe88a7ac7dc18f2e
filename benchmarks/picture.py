"""Draw the README's picture.

python benchmarks/picture.py
"""

from pathlib import Path

import pandapower.networks as pn
from matplotlib.figure import Figure

import pandapower_cc as cc


def main() -> None:
    net, figure = pn.case39(), Figure((11, 5.2), layout="constrained")
    runs = {"Ordinary OPF": 0.5, "runcc_opf, ε = 5 %": 0.05}
    for ax, (label, epsilon) in zip(figure.subplots(1, 2), runs.items(), strict=True):
        cc.runcc_opf(net, epsilon, std_percent=8)
        cc.plotting.risk_map(net, ax).set_title(f"{label}: cost {net.res_cost:,.0f}", pad=22)
    figure.axes[2].remove()  # the two colour bars are the same
    figure.savefig(Path(__file__).parent.parent / "docs" / "risk.png", dpi=90)


if __name__ == "__main__":
    main()
