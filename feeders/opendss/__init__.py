"""Reading an OpenDSS feeder, and using OpenDSS as the engine that checks tdflex's power flows.

Start at `reader.read`, which takes these steps:

1. `script` turns the master file and its includes into one list of commands, and a `session` runs them.
2. `circuit_checks`, `base_voltages`, `repairs` and `base_flow` check the circuit and solve its base flow.
3. `elements` and `loads` read the numbers of the solved circuit, and `base_case` finds its buses and conductors.
4. `ports`, `sources`, `branches` and `controls` build tdflex's `Circuit`, and `generators` and `shapes` the rest of
   the `Network`.

`engine` solves and exports later flows of the same circuit.
"""
