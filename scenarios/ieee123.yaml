# The paper's fleet on the IEEE 123-node feeder, checked by OpenDSS. The feeder's files are not bundled:
#   tdflex run ieee123 --set feeders.0.network=PATH/TO/IEEE123Master.dss
time:
  start: 2026-07-15 10:00
  steps: 6
transmission:
  network: pandapower:case30
feeders:
  - name: ieee123
    bus: 3
    network: IEEE123Master.dss
    outside_limits: no_worse  # its regulators can rest a little above 1.05 with no device acting
    devices: {pv: 33, storage: 28, hvac: 5}
