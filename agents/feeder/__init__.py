"""The simulated feeder, which validates the aggregator's set-points and shares none of its simplifications.

`Feeder`, in agent.py, is the agent. In each step it samples the forecast errors (outcomes.py), simulates the devices
(fleet_simulation.py) and the AC network (simulation.py), and reports the result (report.py and accounts.py).
"""
