# One offer for the whole next day, all of it committed, against no coordination and central control.
seed: 1
time:
  start: 2026-07-15 00:00
  steps: 24
  horizon: 24
  commit: 24
transmission:
  network: pandapower:case5
feeders:
  - name: west
    bus: 3
    network: pandapower:mv_oberrhein
    devices: {pv: 33, storage: 28, hvac: 5}
uncertainty:
  delta: 0.02  # holding a whole day's dispatch exactly against larger errors costs more than it saves
offer:
  shape: hull
baselines: true
