# A whole day with a new offer every hour, against no coordination and central control.
seed: 1
time:
  start: 2026-07-15 00:00
  steps: 24
  horizon: 6
transmission:
  network: pandapower:case5
feeders:
  - name: west
    bus: 3
    network: pandapower:mv_oberrhein
    devices: {pv: 33, storage: 28, hvac: 5}
uncertainty:
  delta: 0.1
offer:
  shape: hull
baselines: true
