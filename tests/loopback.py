"""Running a command where the only network is loopback. Ray and Dask look for other hosts."""

import subprocess
import sys

import pytest

_BRING_UP = (  # SIOCSIFFLAGS with IFF_UP, which saves needing the `ip` command
    "import fcntl, os, socket, struct, sys;"
    "fcntl.ioctl(socket.socket(), 0x8914, struct.pack('16sH14x', b'lo', 1));"
    "os.execvp(sys.argv[1], sys.argv[1:])"
)


def loopback_only():
    """Return the words to put before a command, or skip the test where there are none."""
    for flags in ("-n", "-rn"):
        prefix = ["unshare", flags, sys.executable, "-c", _BRING_UP]
        try:
            if subprocess.run([*prefix, "true"], capture_output=True).returncode == 0:
                return prefix
        except FileNotFoundError:
            break
    return pytest.skip("no network namespace can be made here")
