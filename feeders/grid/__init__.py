"""An engine-independent model of a feeder, with batched AC power flows and their linearisation.

Other packages use `Network` (network.py), which a reader returns, and `Grid` (power_flows.py), which is a network with
its devices connected. Behind those:

- The data are in circuit.py, controls.py and load_laws.py.
- The power flow is in ac_flow.py, which iterates between the loads (ports.py) and the linear network
  (reduced_network.py). monitors.py turns its solution into voltages and loadings.
- Regulators and capacitors move by control_iteration.py, or by ideal_regulators.py.
- The linear model is in linearisation.py, which builds on jacobian.py and sensitivities.py.
"""
