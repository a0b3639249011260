"""Keeps the Python heap out of the memory that an ESP32's radio needs. An RP2 never loads this.

The radio and lwIP allocate every packet from the system heap. A full Python heap grows into that
same heap, and no setting limits it. But `gc_try_add_heap` in py/gc.c never takes a free block under
2,048 bytes, and a packet's buffer is about 1,700. So the reserve is a set of free blocks between
those sizes, with an allocated block after each one so that they cannot merge.

MicroPython has no `malloc`. A UDP datagram that waits on a loopback socket serves as one, and
closing the socket frees it.
"""

import socket  # type: ignore[import-not-found,unused-ignore]

import esp32  # type: ignore[import-not-found,unused-ignore]

from trundle.compat import TYPE_CHECKING, const
from trundle.hal.loading import ScopedImports, unload_module
from trundle.link.wifi_protocol import PORT

if TYPE_CHECKING:
    from typing import Any

_DATAGRAM_BYTES = const(1800)  # 1,964 with lwIP's overhead
_DATAGRAMS_PER_SOCKET = const(6)  # CONFIG_LWIP_UDP_RECVMBOX_SIZE
# 18 blocks. The link needs 12: the console's 4 unacknowledged frames, the radio's copy of each, 4
# received packets. One or two merge with other free memory, and small allocations take some more.
_SOCKET_COUNT = const(3)

_separator_sockets: "list[Any]" = []  # a socket is closed when it is collected


def check_capacity() -> bool:
    """If the board has too little memory, prints why, unloads the link and returns False."""
    with ScopedImports():
        from trundle.link.wifi_capacity import describe_shortage

        shortage = describe_shortage(esp32.idf_heap_info(esp32.HEAP_DATA))
    if shortage:
        print(f"Trundle has no Wi-Fi link. {shortage}. Use USB, and run `trundle wifi --off`.")
        for suffix in ("", "_console", "_listener", "_protocol", "_esp32"):
            unload_module("trundle.link.wifi" + suffix)
    return not shortage


def reserve_buffers() -> None:
    """Creates the reserve, which lasts until the next reset."""
    close_sockets(_queue_datagrams(with_separators=True))


def occupy_buffers() -> "list[Any]":
    """Fills the reserve until `close_sockets` is called with the result.

    `trundle.start()` does so, since its machine code would otherwise be allocated from the reserve.
    """
    return _queue_datagrams(with_separators=False)


def _queue_datagrams(with_separators: bool) -> "list[Any]":
    """Returns the sockets whose datagrams occupy the reserve."""
    sockets: list[Any] = []
    try:
        datagram = bytes(_DATAGRAM_BYTES)
        for index in range(_SOCKET_COUNT):
            addresses = [_open_socket(sockets, PORT + index)]
            if with_separators:  # of equal size, or they would go into smaller blocks elsewhere
                addresses.append(_open_socket(_separator_sockets, PORT + _SOCKET_COUNT + index))
            for address in addresses * _DATAGRAMS_PER_SOCKET:
                sockets[0].sendto(datagram, address)
    except (OSError, MemoryError) as error:
        print(f"Trundle could not reserve the radio's memory ({error}): Wi-Fi may fail.")
    return sockets


def _open_socket(sockets: "list[Any]", port: int) -> "tuple[str, int]":
    """Appends a UDP socket to `sockets`, and returns its address."""
    address = "127.0.0.1", port
    sockets.append(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
    sockets[-1].bind(address)
    return address


def close_sockets(sockets: "list[Any]") -> None:
    for queue_socket in sockets:
        queue_socket.close()
