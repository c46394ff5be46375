"""An LSL outlet that only this machine can reach.

The library's own outlet listens on every interface whatever its settings, since `ListenAddress` moves only the socket
that answers multicasts. So this one speaks version 1.10 of LSL's protocol itself, for a stream of doubles.
"""

import ctypes
import socket
import socketserver
import threading
import uuid
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import ArrayLike

from si_mci4sc.files.feeds.feed import POLL_S
from si_mci4sc.files.feeds.lsl_library import LOOPBACK, lsl, read_settings

_STAMPED = 2  # the tag of a sample that has a stamp of its own
_TRIAL_STAMP, _TRIAL_VALUES = 123456.789, (2**24 + 5, 2**24 + 3)  # of two samples, by which a reader checks the format
_REQUEST_S = 5.0  # within which a reader that has connected must say what it wants


class _SharedPort(socketserver.UDPServer):
    allow_reuse_address = True


class _Connections(socketserver.ThreadingTCPServer):
    daemon_threads = True


class LoopbackOutlet:
    """Serve the stream that a `pylsl.StreamInfo` describes, until the stack is closed."""

    def __init__(self, described: Any, stack: ExitStack) -> None:
        self._library, settings = lsl(), read_settings()
        self._uid, self._channels = str(uuid.uuid4()), described.channel_count()
        self._sample = np.dtype([("tag", "u1"), ("stamp", "<f8"), ("values", "<f8", self._channels)])
        self._readers, self._lock = list[socket.socket](), threading.Lock()
        stack.callback(self._hang_up)

        first = settings.getint("ports", "BasePort", fallback=16572)
        self._ports = range(first, first + settings.getint("ports", "PortRange", fallback=32))
        data = stack.enter_context(_Connections((LOOPBACK, 0), self._handler(self._answer_reader)))
        servers: list[socketserver.TCPServer] = [data, service := stack.enter_context(self._service())]
        with suppress(OSError):  # macOS gives this port to one outlet, which passes the queries on to the others
            shared = LOOPBACK, settings.getint("ports", "MulticastPort", fallback=16571)
            servers.append(stack.enter_context(_SharedPort(shared, self._handler(self._pass_on))))
        self._describe(
            described,
            uid=self._uid,
            created_at=self._library.local_clock(),
            session_id=settings.get("lab", "SessionID", fallback="default"),
            hostname=socket.gethostname(),
            v4data_port=data.server_address[1],
            v4service_port=service.server_address[1],
        )
        for server in servers:
            threading.Thread(target=server.serve_forever, args=[POLL_S], daemon=True).start()
            stack.callback(server.shutdown)

    def push_chunk(self, rows: ArrayLike, stamps: ArrayLike) -> None:
        """Send samples to every reader. One that has gone or has ceased to read is dropped, and never waited for."""
        packed = self._packed(rows, stamps)
        with self._lock:
            for reader in self._readers.copy():
                try:
                    reader.sendall(packed)
                except OSError:
                    self._readers.remove(reader)
                    reader.close()

    def _packed(self, rows: ArrayLike, stamps: ArrayLike) -> bytes:
        samples = np.empty(np.shape(rows)[0], self._sample)
        samples["tag"], samples["stamp"], samples["values"] = _STAMPED, stamps, rows
        return samples.tobytes()

    @staticmethod
    def _handler(answer: Callable[[Any, Any], None]) -> Any:
        """Make a request handler, to which a malformed request or a reader that has gone is no error."""

        def handle(request: Any, sender: Any, _: Any) -> None:
            with suppress(OSError, ValueError, OverflowError):
                answer(request, sender)

        return handle

    def _service(self) -> socketserver.UDPServer:
        """Take the last free port of those that readers ask. The library's outlets take the first."""
        for port in reversed(self._ports):
            with suppress(OSError):
                return socketserver.UDPServer((LOOPBACK, port), self._handler(self._answer_query))
        raise ValueError("All of LSL's ports are taken. Close some streams, or give --outlet none.")

    def _describe(self, described: Any, **fields: object) -> None:
        """Write the stream's description, whole and in short, and hand it to the library, which judges queries."""
        root = ElementTree.fromstring(described.as_xml())
        for element in root:
            if element.tag in fields:
                element.text = str(fields[element.tag])
        self._whole = ElementTree.tostring(root, "utf-8")
        next(root.iter("desc")).clear()
        self._short = ElementTree.tostring(root, "utf-8")
        parse = self._library.lib.lib.lsl_streaminfo_from_xml
        parse.restype = ctypes.c_void_p
        self._described = self._library.StreamInfo(handle=parse(self._whole))

    def _pass_on(self, request: tuple[bytes, socket.socket], _: Any) -> None:
        """Before LSL 1.18 a reader asks at one port, where only one outlet hears it. So that one asks them all."""
        for port in self._ports:
            request[1].sendto(request[0], (LOOPBACK, port))

    def _answer_query(self, request: tuple[bytes, socket.socket], sender: tuple[str, int]) -> None:
        """Tell a reader of this stream if it is what the reader looks for, or tell it the time."""
        came, (method, *lines), service = self._library.local_clock(), request[0].splitlines(), request[1]
        if method == b"LSL:shortinfo":
            query, reply = lines
            port, query_id = reply.split()
            if self._library.lib.lib.lsl_stream_info_matches_query(self._described.obj, query):
                service.sendto(query_id + b"\r\n" + self._short, (sender[0], int(port)))
        elif method == b"LSL:timedata":
            service.sendto(b" %b %.9f %.9f" % (b" ".join(lines), came, self._library.local_clock()), sender)

    def _answer_reader(self, connection: socket.socket, _: Any) -> None:
        """Give a reader the whole description, or send it the samples from now on."""
        connection.settimeout(_REQUEST_S)
        with connection.makefile("rb") as request:
            method = request.readline()
            if method.startswith(b"LSL:fullinfo"):
                connection.sendall(self._whole)
            if not method.startswith(b"LSL:streamfeed/"):
                return
            while request.readline().strip():  # the reader's wishes, none of which binds an outlet
                pass
        channels = np.arange(self._channels)
        trial = self._packed(np.add.outer(_TRIAL_VALUES, channels) * (-1) ** channels, _TRIAL_STAMP)
        header = f"LSL/110 200 OK\r\nUID: {self._uid}\r\nByte-Order: 1234\r\nData-Protocol-Version: 110\r\n\r\n"
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        with self._lock:
            connection.sendall(header.encode() + trial)
            self._readers.append(reader := socket.socket(fileno=connection.detach()))  # or the server would close it
            reader.setblocking(False)

    def _hang_up(self) -> None:
        with self._lock:
            while self._readers:
                self._readers.pop().close()
