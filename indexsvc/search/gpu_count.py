"""Counting the GPUs, in such a way that a broken driver cannot take this process with it."""

import ctypes
import subprocess
import sys

from indexsvc.errors import DeviceError

_DRIVER = "libcuda.so.1"
_PATIENCE_S = 60  # A sound driver takes a few seconds to wake many cards.
_MIN_DRIVER_VERSION = 12_000  # CUDA 12.0, as 1000 × major + 10 × minor
_NO_GPU = (34, 100)  # CUDA's errors for a stub in the place of a driver, and for a driver with no card

# This prints the driver's status, its version and the number of GPUs. It imports nothing slow.
_QUESTION = f"""
import ctypes, resource
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
driver = ctypes.CDLL("{_DRIVER}")
version, count = ctypes.c_int(), ctypes.c_int()
status = driver.cuInit(0) or driver.cuDriverGetVersion(ctypes.byref(version))
status = status or driver.cuDeviceGetCount(ctypes.byref(count))
print(status, version.value, count.value)
"""


def gpu_count() -> int:
    """How many GPUs there are. No card is put to work, so some of them may prove unusable.

    Raises:
        DeviceError: There is an NVIDIA driver, but it fails or is too old.
    """
    if not has_driver():
        return 0
    command = [sys.executable, "-I", "-S", "-c", _QUESTION]
    try:
        answer = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_PATIENCE_S, check=True)
        status, version, count = map(int, answer.stdout.split()[-3:])
    except subprocess.TimeoutExpired as error:
        raise DeviceError(f"The NVIDIA driver did not answer in {_PATIENCE_S} s.") from error
    except (subprocess.CalledProcessError, ValueError) as error:
        raise DeviceError("The NVIDIA driver crashes when it is started.") from error
    except OSError as error:
        raise DeviceError(f"Cannot start a process to ask the NVIDIA driver for its GPUs: {error}.") from error
    if status in _NO_GPU:
        return 0
    if status:
        raise DeviceError(
            f"The NVIDIA driver fails with CUDA error {status}. After an update or a suspend, a restart often cures it."
        )
    if version < _MIN_DRIVER_VERSION:
        raise DeviceError(f"The NVIDIA driver is for CUDA {version // 1000}, and FAISS needs one for CUDA 12 or later.")
    return count


def has_driver() -> bool:
    """Whether NVIDIA's driver library is installed. Loading it does not start it."""
    try:
        ctypes.CDLL(_DRIVER)
    except OSError:
        return False
    return True
