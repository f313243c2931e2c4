# The paper's fleet on a 179-bus medium-voltage network, from morning to evening.
seed: 1
time:
  start: 2026-07-15 08:00
  steps: 12
  horizon: 4
transmission:
  network: pandapower:case30
feeders:
  - name: west
    bus: 3
    network: pandapower:mv_oberrhein
    devices: {pv: 33, storage: 28, hvac: 5}
uncertainty:
  delta: 0.1
