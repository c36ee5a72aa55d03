"""The text protocol of iiod 0.2x, libiio's network daemon, for one emulated Pluto."""

import contextlib
import errno
import socket
import socketserver
import threading
import time

from testbed.pluto.emulator.dma import Dma, RxDma, TxDma
from testbed.pluto.emulator.pluto import EmulatedPluto

_VERSION = b"0.24.airgrad\n"
_MAX_LINE_BYTES = 1024
_MAX_VALUE_BYTES = 65536


class Iiod(socketserver.ThreadingTCPServer):
    """Serves one radio on a loopback port, with a thread for each connection."""

    daemon_threads = True
    allow_reuse_address = True

    def __init__(self, pluto: EmulatedPluto, address: tuple[str, int]) -> None:
        super().__init__(address, _Session)
        self.pluto = pluto
        self.uri = f"ip:{address[0]}:{self.server_address[1]}"
        self._plugged = True
        self.connections: set[socket.socket] = set()  # admitted since the last power cut
        self._guard = threading.Lock()

    def unplug(self, hang_up: bool = True) -> None:
        """Cut the power. The port stays reserved, but hangs up on new callers.

        Without `hang_up`, open connections fall silent and run into libiio's time-out, as those
        over a USB network interface do.
        """
        with self._guard:
            self._plugged = False
            cut, self.connections = self.connections, set()
        for connection in cut if hang_up else ():
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
        self.pluto.reboot()

    def plug_in(self) -> None:
        """Answer again, with the settings of a radio that has just started."""
        self._plugged = True

    def admit(self, connection: socket.socket) -> bool:
        """Whether the radio is there to answer this new connection."""
        with self._guard:
            if self._plugged:
                self.connections = {c for c in self.connections if c.fileno() >= 0} | {connection}
            return self._plugged


class _Session(socketserver.StreamRequestHandler):
    """One connection. libiio opens one for attributes and another for each buffer."""

    server: Iiod
    disable_nagle_algorithm = True
    _dma: Dma | None = None
    _cyclic = False

    def handle(self) -> None:
        try:
            if self.server.admit(self.connection):
                self._serve()
        except ConnectionError:
            pass  # a client may leave at any moment
        finally:
            self._close()

    def _serve(self) -> None:
        while (line := self.rfile.readline(_MAX_LINE_BYTES)).endswith(b"\n"):
            words = line.decode("ascii", "replace").split()
            if words == ["EXIT"]:
                return
            self._require_power()
            try:
                if words:
                    self._obey(words)
            except ConnectionError:
                raise
            except OSError as refusal:
                self._reply(-(refusal.errno or errno.EIO))
            except (ValueError, IndexError):
                self._reply(-errno.EINVAL)

    def _obey(self, words: list[str]) -> None:
        pluto = self.server.pluto
        if pluto.port.round_trip_s and words[0] not in ("READBUF", "WRITEBUF"):
            time.sleep(pluto.port.round_trip_s)
        match words:
            case ["VERSION"]:
                self.wfile.write(_VERSION)
            case ["PRINT"]:
                self._reply_text(pluto.xml())
            case ["READ", device, *path]:
                self._reply_text(pluto.read(device, path))
            case ["WRITE", device, *path, length]:
                value = self._receive(int(length), _MAX_VALUE_BYTES)
                pluto.write(device, path, value.decode("ascii").strip("\0 \r\n"))
                self._reply(len(value))
            case ["SET", device, "BUFFERS_COUNT", count]:
                pluto.set_kernel_buffers(device, int(count))
                self._reply(0)
            case ["TIMEOUT" | "GETTRIG", _]:
                self._reply(0)
            case ["OPEN", device, samples, mask, *options] if options in ([], ["CYCLIC"]):
                self._close()
                self._dma = pluto.open(device, int(samples), int(mask, 16))
                self._cyclic = bool(options)
                self._reply(0)
            case ["CLOSE", _]:
                self._close()
                self._reply(0)
            case ["WRITEBUF", _, length]:
                self._write_buffer(int(length))
            case ["READBUF", _, length]:
                self._read_buffer(int(length))
            case _:
                self._reply(-errno.EINVAL)

    def _write_buffer(self, length: int) -> None:
        dma = self._dma
        if not isinstance(dma, TxDma):
            raise OSError(errno.EBADF, "no output buffer is open")
        if not 0 < length <= dma.buffer_bytes or length % (2 * len(dma.rails)):
            raise ValueError("not whole samples of one buffer")
        self._reply(0)
        dma.push(self._receive(length, dma.buffer_bytes), self._cyclic)
        self._reply(length)

    def _read_buffer(self, length: int) -> None:
        dma = self._dma
        if not isinstance(dma, RxDma):
            raise OSError(errno.EBADF, "no input buffer is open")
        if length < 1:
            raise ValueError("nothing to read")
        mask = b"%08x\n" % sum(1 << rail for rail in dma.rails)
        while length:
            data = self.server.pluto.faults.pull(dma)[:length]
            self.wfile.write(b"%d\n%s" % (len(data), mask))
            self.wfile.write(data)
            dma.delivered()
            length, mask = length - len(data), b""

    def _receive(self, length: int, most: int) -> bytes:
        data = self.rfile.read(length) if 0 <= length <= most else None
        if data is None or len(data) < length:
            raise ConnectionAbortedError("the commands can no longer be told from the data")
        return data

    def _require_power(self) -> None:
        if self.connection not in self.server.connections:
            while self.connection.recv(_MAX_VALUE_BYTES):
                pass  # until the client gives up
            raise ConnectionAbortedError("the radio has been unplugged")

    def _reply(self, number: int) -> None:
        self._require_power()
        self.wfile.write(b"%d\n" % number)

    def _reply_text(self, text: str) -> None:
        data = text.encode()
        self.wfile.write(b"%d\n%s\n" % (len(data), data))

    def _close(self) -> None:
        if self._dma:
            self.server.pluto.close(self._dma)
        self._dma = None
