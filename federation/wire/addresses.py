"""Where a broker listens, and finding ports that no other run has."""

import secrets
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from flexcore.errors import InputError, TdflexError

KEY_VARIABLE = "HELICS_BROKER_KEY"
LOOPBACK = "127.0.0.1"
FIRST_PORT, LAST_PORT, BLOCK = 24_576, 32_767, 32  # between HELICS's own ports and the system's ephemeral ones
FIRST_FEDERATE_PORT = 5  # above the broker's own, from which it hands out one to each federate


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    @property
    def from_here(self) -> "Address":
        """Where this host reaches a broker that listens so."""
        return Address(LOOPBACK, self.port) if self.host == "0.0.0.0" else self

    @classmethod
    def parse(cls, text: str) -> "Address":
        host, _, port = text.strip().removeprefix("tcp://").rpartition(":")
        if not (port.isascii() and port.isdigit() and 0 < int(port) < 65_000) or ":" in host or " " in host:
            raise InputError(f"{text!r} is not an address; write HOST:PORT, as in 127.0.0.1:23404")
        return cls(host or LOOPBACK, int(port))


def ports_needed(federates: int) -> int:
    """A zmq broker takes its port and the next, and hands out one to each federate from a little above."""
    return 2 * federates + 16


@contextmanager
def reserved(federates: int, wanted: Address | None = None) -> Iterator[Address]:
    """A free run of ports. A UDP socket on each block tells other runs to keep off while the TCP ports stay free."""
    count = ports_needed(federates)
    if wanted is not None:
        first = wanted.port + FIRST_FEDERATE_PORT
        for port in (wanted.port, wanted.port + 1, *range(first, first + federates)):
            try:
                _probe(wanted.host, range(port, port + 1))
            except OSError as error:
                raise InputError(
                    f"cannot listen on {wanted} (port {port}: {error.strerror}); the federation needs {wanted.port}, "
                    f"{wanted.port + 1} and {first} to {first + federates - 1}, so choose another address"
                ) from None
        yield wanted
        return
    for _ in range(200):
        first = FIRST_PORT + BLOCK * secrets.randbelow((LAST_PORT - FIRST_PORT - count) // BLOCK)
        with ExitStack() as held:
            try:
                for port in range(first, first + count, BLOCK):
                    held.enter_context(socket.socket(type=socket.SOCK_DGRAM)).bind((LOOPBACK, port))
                _probe(LOOPBACK, range(first, first + count))
            except OSError:
                continue
            yield Address(LOOPBACK, first)
            return
    raise TdflexError(f"found no {count} free ports on {LOOPBACK}; check that the loopback interface is up")


def _probe(host: str, ports: range) -> None:
    for port in ports:
        with socket.socket() as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((host, port))


def broker_arguments(address: Address, federates: int, central: bool = True) -> list[str]:
    """A `central` broker coordinates time; `segments` says what that gains, and for how long it can."""
    place = f"--port={address.port}", f"--local_interface=tcp://{socket.gethostbyname(address.host)}"
    return [f"--federates={federates}", *place, *["--globaltime"] * central, "--loglevel=warning"]
