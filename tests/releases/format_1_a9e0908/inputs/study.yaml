time: {start: 2026-07-15 10:00, steps: 4, horizon: 3}
transmission: {network: case.m}
feeders:
  - name: west
    bus: 2
    network: feeder.dss
    devices: devices.csv
    voltage_limits_pu: [0.975, 1.05]
    profiles:
      load: {file: measured.csv, column: load, forecast: load_ahead}
      pv: {file: measured.csv, column: pv, forecast: pv_ahead}
uncertainty: {samples: 6, pv_delta: 0.05}
offer: {anchors: 4}
