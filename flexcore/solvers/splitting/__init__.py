"""The fast solver for affine ellipsoids and boxes: Douglas-Rachford splitting."""
