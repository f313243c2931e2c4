"""The kinds of device. `Device`, in base.py, is the class to start from.

A device has two sides. The aggregator plans with its linear constraints (constraints.py and dynamics.py), which
fleet_constraints.py gathers into a problem. The simulated feeder runs its simulation (simulation/), which shares no
equation with them.
"""
