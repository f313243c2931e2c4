# Three different feeders behind congested lines, where their dispatch moves the prices.
time:
  start: 2026-07-15 14:00
  steps: 8
  horizon: 6
transmission:
  network: pandapower:case30
  load_scale: 1.2
feeders:
  - name: town
    bus: 14
    network: pandapower:mv_oberrhein
    load_scale: 0.5
    voltage_limits_pu: [0.94, 1.06]
    devices: {pv: 20, storage: 15, hvac: 5}
  - name: valley
    bus: 7
    network: pandapower:case33bw
    voltage_limits_pu: [0.90, 1.05]
    devices: {pv: 8, storage: 6, hvac: 2, size: 1.5}
  - name: village
    bus: 7
    network: pandapower:create_kerber_dorfnetz
    voltage_limits_pu: [0.90, 1.10]
    devices: {pv: 10, storage: 6, hvac: 2}
uncertainty:
  delta: 0.05
offer:
  shape: hull
baselines: true
