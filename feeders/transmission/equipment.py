"""What ties generators together or through time: DC lines and storage. Both are dispatched as generators."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DcLine:
    """A line between the generators at the positions `sender` and `receiver`.

    Of the power P that is sent, P - loss_mw - loss_share * P arrives. `Case.fingerprint` includes the names of this
    class and of its fields, so stored runs depend on them.
    """

    sender: int
    receiver: int
    loss_mw: float
    loss_share: float


@dataclass(frozen=True)
class Store:
    """Storage without losses: the output of the generator at the position `gen` comes out of its energy."""

    gen: int
    start_mwh: float
    min_mwh: float
    max_mwh: float
