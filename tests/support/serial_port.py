"""A receiver's serial port: a pseudo-terminal behind a link, as udev makes one."""

import contextlib
import os
import pty
import tty


class SerialPort:
    def __init__(self, path):
        self.path, self._ends = path, ()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.unplug()

    def plug_in(self):
        self._ends = self.receiver, device = pty.openpty()
        tty.setraw(device)
        self.path.symlink_to(os.ttyname(device))

    def unplug(self):
        with contextlib.suppress(FileNotFoundError):
            self.path.unlink()
        for end in self._ends:
            os.close(end)
        self._ends = ()

    def send(self, data):
        with open(self.receiver, "wb", closefd=False) as port:
            port.write(data)

    def chatter_until_heard(self, service):
        """Opening a port discards what came before."""

        def received():
            return sum(each["bytes_received"] for each in service.json("/api/v1/streams")["streams"])

        before = received()
        service.until(lambda: self.send(b"$GNTXT,01,01,02,ANTSTATUS=OK*25\r\n") or received() > before)
