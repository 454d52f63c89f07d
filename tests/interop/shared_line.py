"""A line made of pseudo-terminals, wired like four-wire RS-485: devices hear the master, but not each other.

pymodbus takes another device's reply for the start of a long request, and then misses its own.
"""

import os
import select
import threading
import time
import tty
from pathlib import Path

CHARACTER_SECONDS = 11 / 9600


class SharedLine:
    """The first port is the master's. With `echo`, that one also hears itself.

    The replies whose numbers, counted from 0, are in `lost_replies` never reach the master.
    A `tap` hears both directions, and what it sends is kept in `from_tap`.
    """

    def __init__(self, ports: list[Path], echo: bool, tap: Path | None = None) -> None:
        self.from_tap = bytearray()
        self.from_master = bytearray()
        self.replies = 0
        self.lost_replies: set[int] = set()
        self._echo = echo
        self._has_tap = tap is not None
        ports = [*ports, tap] if tap else ports
        self._terminals = [os.openpty() for _ in ports]
        for port, (_, far_end) in zip(ports, self._terminals, strict=True):
            tty.setraw(far_end)
            port.symlink_to(os.ttyname(far_end))
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._carry)
        self._thread.start()

    def _carry(self) -> None:
        master, *devices = (near_end for near_end, _ in self._terminals)
        taps = [devices.pop()] if self._has_tap else []
        hear_master = [master, *devices] if self._echo else devices
        while not self._closing.is_set():
            for sender in select.select([master, *devices, *taps], [], [], 0.05)[0]:
                data = os.read(sender, 512)
                if sender in taps:
                    self.from_tap += data
                    continue
                if sender == master:
                    self.from_master += data
                else:
                    self.replies += 1
                    if self.replies - 1 in self.lost_replies:
                        continue
                time.sleep(len(data) * CHARACTER_SECONDS)
                for receiver in taps + (hear_master if sender == master else [master]):
                    os.write(receiver, data)

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        for terminal in self._terminals:
            for end in terminal:
                os.close(end)
