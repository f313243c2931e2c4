"""A seeded synthetic substation of any size, as an OpenDSS script, laid out as North American ones are."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

TRUNK, LATERAL, HOUSES = 100, 6, 3  # buses of a feeder's trunk, poles of each lateral, and houses on each pole
NODES_PER_FEEDER = TRUNK * (3 + LATERAL * (3 + 2 * HOUSES))


def write_substation(path: Path, feeders: int) -> Path:
    """Each feeder has about 4.5 MW of houses behind centre-tapped transformers. One tap changer serves them all."""
    rng, kva = np.random.default_rng(0), 7000 * feeders
    lines = [
        "New Circuit.synthetic basekv=69 pu=1.02 bus1=grid mvasc3=20000 mvasc1=20000",
        f"New Transformer.main buses=[grid bar] conns=[delta wye] kvs=[69 12.47] kvas=[{kva} {kva}] xhl=7",
        "New RegControl.main transformer=main winding=2 vreg=124 band=2 ptratio=60",
        "New Linecode.trunk nphases=3 r1=0.12 x1=0.38 r0=0.4 x0=1.2 units=km normamps=600",
        "New Linecode.lateral nphases=1 rmatrix=[0.8] xmatrix=[0.8] units=km",
        "New Linecode.drop nphases=2 rmatrix=[0.6|0.2 0.6] xmatrix=[0.3|0.2 0.3] units=km",
        *(line for feeder in range(feeders) for line in _feeder(f"f{feeder}", rng)),
        "Set voltagebases=[69 12.47 0.208]",
        "Calcvoltagebases",
    ]
    path.write_text("\n".join(lines))
    return path


def _feeder(name: str, rng: np.random.Generator) -> Iterator[str]:
    trunk = ["bar"]
    for k in range(TRUNK):
        pole, phase = f"{name}t{k}", k % 3 + 1
        yield f"New Line.{pole} bus1={rng.choice(trunk[-2:])} bus2={pole} linecode=trunk length=0.12"
        trunk.append(pole)
        for j in range(LATERAL):
            before, pole = pole, f"{name}t{k}p{j}"
            yield f"New Line.{pole} phases=1 bus1={before}.{phase} bus2={pole}.{phase} linecode=lateral length=0.08"
            yield (
                f"New Transformer.{pole} phases=1 windings=3 buses=[{pole}.{phase} {pole}x.1.0 {pole}x.0.2] "
                "kvs=[7.2 0.12 0.12] kvas=[25 25 25] %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4"
            )
            for house in (f"{pole}h{h}" for h in range(HOUSES)):
                yield f"New Line.{house} phases=2 bus1={pole}x.1.2 bus2={house}.1.2 linecode=drop length=0.03"
                yield f"New Load.{house} phases=2 bus1={house}.1.2 kv=0.208 kw={rng.uniform(1, 4):.2f} pf=0.97"
