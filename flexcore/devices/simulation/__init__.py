"""How the built-in kinds of device behave in the simulated feeder. Each kind's `simulate` calls its law here.

These laws check the aggregator, so they share no equation or helper with its constraints. They read a device's fields
and never call its methods, and they import the device classes only as type hints. An import contract and a test keep
it so.
"""
