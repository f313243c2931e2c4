"""The fast solver for affine ellipsoids and boxes: Douglas-Rachford splitting.

`iteration.py` states the problem and the method, and `driver.py` the stopping rule.
"""
