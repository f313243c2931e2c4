# Midday sun on a lightly loaded feeder. Inverters absorb reactive power, so that less PV is curtailed to keep the
# voltage down. Compare with --set feeders.0.devices.pv.reactive_share=0
time:
  start: 2026-07-15 10:00
  steps: 6
  horizon: 3
transmission:
  network: pandapower:case5
  reserve_price: 5
feeders:
  - name: fields
    bus: 3
    network: pandapower:case33bw
    load_scale: 0.5
    voltage_limits_pu: [0.95, 1.05]
    outside_limits: enforce
    devices:
      pv: {count: 12, p_max_kw: 600, reactive_share: 0.44, kva: 660}
      storage: 3
uncertainty:
  delta: 0.1
  pv_delta: 0.05
offer:
  shape: hull
  anchors: 6
