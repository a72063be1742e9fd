"""Choosing where to search."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from indexsvc.errors import DeviceError, InputError
from indexsvc.search.gpu import Gpu, shared_gpu
from indexsvc.search.gpu_count import gpu_count

_log = logging.getLogger(__name__)

DEVICES = ("auto", "cpu", "gpu")

_WITHOUT_GPU = "To search without a GPU, use `device='cpu'` or `device='auto'`."


@dataclass(frozen=True)
class Devices:
    """Where the exact and ivf modes run. The fast mode always runs on the CPU.

    `Devices()` is the CPU, and `Devices.choose` finds GPUs.

    Attributes:
        gpus: The GPUs to use. With none, searches run on the CPU.
        float16: Keep the exact mode's entries on the GPUs in half precision, which halves their memory. The scores
            still come from the entries at full precision, on the CPU.
        optional: The GPUs were found, not asked for. The default mode then stays fast, and a search falls back to the
            CPU, with a logged warning, if the GPUs fail or have no room for it. Exact searches stay on the CPU
            until there are enough of them to pay for loading the GPUs. A search of no patterns loads them at once.

    Example:
        >>> from indexsvc.search import Devices
        >>> Devices.choose("cpu")
        Devices(gpus=(), float16=False, optional=False)
    """

    gpus: tuple[Gpu, ...] = ()
    float16: bool = False
    optional: bool = False

    @classmethod
    def choose(cls, device: str = "auto", *, gpus: Sequence[int] | None = None, float16: bool = False) -> Self:
        """Find the devices to search on.

        Args:
            device: "cpu"; "gpu", which requires one; or "auto", which uses GPUs if there are any that work and
                the dictionary fits them. A driver or a GPU that fails is logged as a warning.
            gpus: The numbers of the GPUs to use, from 0. Naming any makes them required. By default all that work
                are used.
            float16: Keep the exact mode's entries on the GPUs in half precision.

        Returns:
            The devices, for an `Engine` or a server.

        Raises:
            InputError: `device` is unknown, or it is "cpu" and `gpus` or `float16` is given.
            DeviceError: A required GPU is missing, too old or faulty, or its driver is.
        """
        if device not in DEVICES:
            raise InputError(f"Unknown device {device!r}. Use one of: {', '.join(DEVICES)}.")
        if device == "cpu":
            if gpus or float16:
                raise InputError("`gpus` and `float16` are GPU settings, so they cannot be used with `device='cpu'`.")
            return cls()

        required = device == "gpu" or bool(gpus)
        try:
            working = _working_gpus(gpus or ())
        except DeviceError as error:
            if required:
                raise DeviceError(f"{error} {_WITHOUT_GPU}") from error
            warn_of_fallback(error)
            working = ()
        if required and not working:
            raise DeviceError(
                "A GPU was asked for, but FAISS finds none. It needs Linux on x86-64, an NVIDIA GPU and a driver for "
                f"CUDA 12. {_WITHOUT_GPU}"
            )
        return cls(gpus=working, float16=float16, optional=not required)


def warn_of_fallback(error: DeviceError) -> None:
    """Log why the CPU takes the place of the GPUs."""
    _log.warning("Searching on the CPU instead of the GPU: %s", str(error))  # A kept error keeps its frames.


def _working_gpus(named: Sequence[int]) -> tuple[Gpu, ...]:
    """The GPUs that are named, or else all that pass a trial search. No other GPU is touched.

    Raises:
        DeviceError: The driver fails, a GPU that is named is missing or fails, or there are GPUs and all of them fail.
    """
    present = gpu_count()
    numbers = dict.fromkeys(named or range(present))  # in their order, without repeats
    for number in numbers:
        if not 0 <= number < present:
            raise DeviceError(f"There is no GPU {number}: FAISS finds {present}, numbered from 0.")
    trials = {gpu: gpu.start() for gpu in map(shared_gpu, numbers)}
    failures = [str(trial.exception()) for trial in trials.values() if trial.exception()]
    working = tuple(gpu for gpu, trial in trials.items() if not trial.exception())
    if failures and (named or not working):
        raise DeviceError(" ".join(failures))
    for failure in failures:
        _log.warning("%s The other GPUs are used.", failure)
    return working
