"""Choosing where to search."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from indexsvc.errors import DeviceError, InputError
from indexsvc.search.gpu import Gpu, gpu_count, shared_gpu

DEVICES = ("auto", "cpu", "gpu")


@dataclass(frozen=True)
class Devices:
    """Where the exact and ivf modes run; no GPUs means the CPU. The fast mode always runs on the CPU.

    Attributes:
        float16: Keep flat indexes in half precision. Shortlists are still rescored in float32.
        optional: Fall back to the CPU for a dictionary that does not fit.
    """

    gpus: tuple[Gpu, ...] = ()
    float16: bool = False
    optional: bool = False

    @classmethod
    def choose(cls, device: str = "auto", *, gpus: Sequence[int] | None = None, float16: bool = False) -> Self:
        """Devices for "auto", "cpu" or "gpu". `gpus` picks some by number; the default is all."""
        if device not in DEVICES:
            raise InputError(f"Unknown device {device!r}. Use one of: {', '.join(DEVICES)}.")
        if device == "cpu":
            if gpus or float16:
                raise InputError("--gpus and --float16 are GPU settings, but the device is cpu.")
            return cls()
        present, required = gpu_count(), device == "gpu" or bool(gpus)
        if required and not present:
            raise DeviceError(
                "A GPU was asked for, but FAISS finds none. It needs Linux on x86-64, an NVIDIA GPU and a driver for "
                "CUDA 12. Searches run without one on --device cpu or auto."
            )
        if missing := [number for number in gpus or () if not 0 <= number < present]:
            raise DeviceError(f"There is no GPU {missing[0]}: FAISS finds {present}, numbered from 0.")
        return cls(tuple(map(shared_gpu, dict.fromkeys(gpus or range(present)))), float16, not required)
