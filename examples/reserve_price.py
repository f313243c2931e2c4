"""Each scheme's expected cost against the price of the deviation allowance, which is `reserve_mw`.

python reserve_price.py [SCENARIO [PRICE ...]]
"""

import sys

from matplotlib.figure import Figure

import tdflex

KEY = "transmission.reserve_price"
DEFAULT_PRICES = [0, 5, 20, 50, 200]
# The label, the line style and the colour of each scheme.
SCHEMES = {
    "uncoordinated": ("no coordination", "o-", "#666666"),
    "centralized": ("central control", "s-", "#009E73"),
    "coordinated": ("priced hull", "x--", "#0072B2"),
}

scenario = sys.argv[1] if len(sys.argv) > 1 else "day_ahead"
prices = sys.argv[2:] or DEFAULT_PRICES
overrides = {"uncertainty.delta": 0.1, "offer.shape": "hull", "offer.anchors": 6, "baselines": True}
table = tdflex.sweep(scenario, vary={KEY: prices}, out="reserve_price", overrides=overrides)

figure = Figure(figsize=(6, 3.5), layout="constrained")
axes = figure.subplots()
for scheme, (label, line, colour) in SCHEMES.items():
    axes.plot(table[KEY].astype(float), table[f"expected_{scheme}"], line, color=colour, label=label)
axes.set(xlabel="Price of the deviation allowance (per MW and hour)", ylabel="Expected cost")
axes.set_xscale("symlog", linthresh=5)
axes.set_xticks(table[KEY].astype(float), labels=table[KEY])
axes.legend(frameon=False)
figure.savefig("reserve_price.png", dpi=130)
