# Two feeders. In the first the aggregator is an example's, and in the second the feeder is.
time: {steps: 3, horizon: 2}
transmission: {network: "pandapower:case5"}
feeders:
  - &feeder
    name: one
    bus: 1
    network: pandapower:case33bw
    voltage_limits_pu: [0.90, 1.05]
    profiles: flat.csv
    devices: [{name: cell, kind: storage, bus: 1, p_max_kw: 400, energy_kwh: 1600, kappa: 1}]
  - {<<: *feeder, name: two}
uncertainty: {delta: 0, samples: 1}
external: [transmission, aggregator-one, feeder-two]
observers: 1
