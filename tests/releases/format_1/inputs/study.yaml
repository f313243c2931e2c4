time: {start: 2026-07-15 10:00, steps: 4, horizon: 3}
transmission: {network: case.m}
feeders:
  - {name: west, bus: 2, network: feeder.dss, devices: devices.csv, profiles: day.csv, voltage_limits_pu: [0.985, 1.05]}
  - {name: east, bus: 1, network: "pandapower:create_kerber_landnetz_freileitung_1", devices: {pv: 2, storage: 2, hvac: 1}}
uncertainty: {samples: 6}
offer: {anchors: 4}
