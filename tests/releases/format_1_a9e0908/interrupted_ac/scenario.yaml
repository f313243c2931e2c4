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
  prices: null
  reserve_price: null
  available: []
  minimum_output: keep
  power_flow: ac
feeders:
- name: west
  bus: 2
  network: /FIXTURES/inputs/feeder.dss
  phases: balanced
  voltage_limits_pu:
  - 0.975
  - 1.05
  outside_limits: auto
  max_loading_percent: null
  load_scale: 1.0
  devices: /FIXTURES/inputs/lossless.csv
  profiles:
    load:
      file: /FIXTURES/inputs/measured.csv
      column: load
      forecast: load_ahead
      scale: 1.0
      timezone: null
      stamps: null
      year: null
      dates: null
      decimal: null
    residential: null
    commercial: null
    industrial: null
    pv:
      file: /FIXTURES/inputs/measured.csv
      column: pv
      forecast: pv_ahead
      scale: 1.0
      timezone: null
      stamps: null
      year: null
      dates: null
      decimal: null
    outdoor_c: null
    weather: null
  controls: active
  own_pv: marked
  source_v_pu: null
  source_ratio: 1.0
uncertainty:
  delta: 0.1
  samples: 6
  pv_delta: 0.05
  source_pu: 0.01
  coverage: null
  history_days: 56
offer:
  shape: hull
  policy: affine
  solver: auto
  tolerance_mw: 0.0
  gap: 0.005
  anchors: 4
  ac_correction: true
baselines: false
external: []
observers: 0
