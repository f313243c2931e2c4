seed: 1
time:
  start: '2026-07-15 10:00:00'
  timezone: null
  step_minutes: 60
  steps: 4
  horizon: 3
  commit: 1
transmission:
  network: /FIXTURES/inputs/case.m
  load_profile: builtin
  load_scale: 1.0
  ramp_per_hour: null
feeders:
- name: west
  bus: 2
  network: /FIXTURES/inputs/feeder.dss
  phases: balanced
  voltage_limits_pu:
  - 0.985
  - 1.05
  outside_limits: error
  max_loading_percent: null
  load_scale: 1.0
  devices: /FIXTURES/inputs/devices.csv
  profiles: /FIXTURES/inputs/day.csv
- name: east
  bus: 1
  network: pandapower:create_kerber_landnetz_freileitung_1
  phases: balanced
  voltage_limits_pu:
  - 0.95
  - 1.05
  outside_limits: error
  max_loading_percent: null
  load_scale: 1.0
  devices:
    pv: 2
    storage: 2
    hvac: 1
    size: 1.0
  profiles: null
uncertainty:
  delta: 0.1
  samples: 6
offer:
  shape: ellipsoid
  policy: affine
  solver: auto
  tolerance_mw: 0.0
  gap: 0.005
  anchors: 4
  ac_correction: true
baselines: false
external: []
observers: 0
