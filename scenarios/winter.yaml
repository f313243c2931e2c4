# A synthetic winter evening and night: heat pumps, EVs that charge at home, and lossy batteries, with a priced hull.
time:
  start: 2026-01-15 14:00
  steps: 18
  horizon: 8
transmission:
  network: pandapower:case5
  reserve_price: 5
feeders:
  - name: suburb
    bus: 3
    network: pandapower:case33bw
    load_scale: 0.8
    voltage_limits_pu: [0.90, 1.05]
    profiles: winter_day.csv
    devices:
      heat_pump: {count: 6, temp_min_c: 19, temp_max_c: 23, discomfort_cost: 0.05}
      ev: {count: 8, charge_efficiency: 0.92}
      storage: {count: 3, charge_efficiency: 0.95, discharge_efficiency: 0.95, wear_cost_per_mwh: 2}
uncertainty:
  delta: 0.05
offer:
  shape: hull
  anchors: 8
baselines: true
