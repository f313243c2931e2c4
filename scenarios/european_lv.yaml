# Single-phase devices on the IEEE European low-voltage test feeder, checked by runpp_3ph.
time:
  start: 2026-07-15 10:00
  steps: 6
transmission:
  network: pandapower:case30
feeders:
  - name: street
    bus: 3
    network: pandapower:ieee_european_lv_asymmetric
    phases: unbalanced
    voltage_limits_pu: [0.94, 1.10]  # the British band; the source is at 1.05
    devices: {pv: 33, storage: 28, hvac: 5}
