"""What ties generators together or through time: DC lines and storage. Both are dispatched as generators."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DcLine:
    """Two generators, `sender` and `receiver`. Of P sent, P - loss_mw - loss_share * P arrives, in either direction."""

    sender: int
    receiver: int
    loss_mw: float
    loss_share: float


@dataclass(frozen=True)
class Store:
    """A generator whose output comes out of its energy, without losses."""

    gen: int
    start_mwh: float
    min_mwh: float
    max_mwh: float
