"""Where a broker listens, and finding ports that no other run has."""

import os
import secrets
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from flexcore.errors import InputError, TdflexError

KEY_VARIABLE = "HELICS_BROKER_KEY"
LOOPBACK = "127.0.0.1"
# tdflex chooses its ports between HELICS's own and the system's ephemeral ones.
FIRST_PORT = 24_576
LAST_PORT = 32_767
PORTS_PER_BLOCK = 32  # runs reserve ports in whole blocks
FEDERATE_PORT_OFFSET = 5  # a zmq broker takes its port and the next, and gives federates those from this far above
MAX_BROKER_PORT = 64_999  # which leaves ports above it for the federates
RESERVATION_ATTEMPTS = 200


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    @property
    def from_here(self) -> "Address":
        """The address at which this host reaches a broker that listens at this one."""
        return Address(LOOPBACK, self.port) if self.host == "0.0.0.0" else self

    @classmethod
    def parse(cls, text: str) -> "Address":
        """The address that a user wrote as HOST:PORT. Without a host, it is this machine's."""
        host, _, port = text.strip().removeprefix("tcp://").rpartition(":")
        port_is_valid = port.isascii() and port.isdigit() and 0 < int(port) <= MAX_BROKER_PORT
        if not port_is_valid or ":" in host or " " in host:
            raise InputError(f"{text!r} is not an address; write HOST:PORT, as in 127.0.0.1:23404")
        return cls(host or LOOPBACK, int(port))


@contextmanager
def reserved(federates: int, wanted: Address | None = None) -> Iterator[Address]:
    """A broker's address with enough free ports above it for so many federates.

    A `wanted` address is only checked. Otherwise the ports are chosen at random and reserved until the block ends: a
    UDP socket on each block of ports keeps other tdflex runs off it, while the TCP ports stay free for HELICS.
    """
    if wanted is not None:
        _check_ports_free(wanted, federates)
        yield wanted
        return

    count = 2 * federates + 16  # about twice what is needed
    blocks = (LAST_PORT - FIRST_PORT - count) // PORTS_PER_BLOCK
    for _ in range(RESERVATION_ATTEMPTS):
        first = FIRST_PORT + PORTS_PER_BLOCK * secrets.randbelow(blocks)
        ports = range(first, first + count)
        with ExitStack() as markers:
            try:
                for port in ports[::PORTS_PER_BLOCK]:
                    marker = markers.enter_context(socket.socket(type=socket.SOCK_DGRAM))
                    marker.bind((LOOPBACK, port))
                for port in ports:
                    _try_binding(LOOPBACK, port)
            except OSError:
                continue
            yield Address(LOOPBACK, first)
            return
    raise TdflexError(f"found no {count} free ports on {LOOPBACK}; check that the loopback interface is up")


def _check_ports_free(broker: Address, federates: int) -> None:
    first = broker.port + FEDERATE_PORT_OFFSET
    last = first + federates - 1
    for port in (broker.port, broker.port + 1, *range(first, last + 1)):
        try:
            _try_binding(broker.host, port)
        except OSError as error:
            raise InputError(
                f"cannot listen on {broker} (port {port}: {error.strerror}); the federation needs {broker.port}, "
                f"{broker.port + 1} and {first} to {last}, so choose another address"
            ) from None


def _try_binding(host: str, port: int) -> None:
    """Raise OSError if a TCP port is taken."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        probe.bind((host, port))


def broker_key() -> str:
    """The key that a federate needs to join: the user's own if KEY_VARIABLE is set, or else a new random one."""
    return os.environ.get(KEY_VARIABLE) or secrets.token_hex(16)


def broker_arguments(address: Address, federates: int, global_time: bool = True) -> list[str]:
    """The command-line arguments of a broker. The module `segments` explains `global_time`."""
    arguments = [
        f"--federates={federates}",
        f"--port={address.port}",
        f"--local_interface=tcp://{socket.gethostbyname(address.host)}",
    ]
    if global_time:
        arguments.append("--globaltime")
    return [*arguments, "--loglevel=warning"]
