"""The shapes of an offer, by the names that scenarios, files and messages use."""

from flexcore.offers.box import Box
from flexcore.offers.ellipsoid import Ellipsoid
from flexcore.offers.hull import Hull
from flexcore.offers.regions import Region

SHAPES: dict[str, type[Region]] = {Ellipsoid.shape: Ellipsoid, Box.shape: Box, Hull.shape: Hull}
