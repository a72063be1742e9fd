"""The errors that users see. Each message names the cause and, where there is one, the way out."""


class IndexsvcError(Exception):
    """The base of every error that indexsvc raises on purpose.

    Catch it to handle them all. Its text is written for the user: it names the cause and, if there is one, the way out.
    """


class InputError(IndexsvcError, ValueError):
    """An argument or a request cannot be used.

    Raised for a value that is out of range, an array of the wrong shape, and inputs that do not belong together, such
    as a scan and a dictionary of different detectors. The same call will fail again. It is also a `ValueError`.
    """


class FormatError(InputError):
    """A file is missing, damaged, or not what it should be.

    Raised when a scan, master pattern, CIF file, dictionary or result cannot be opened or understood, or is in a
    format version that is newer than this release reads.
    """


class ScanChangedError(FormatError):
    """A scan was written over while it was being indexed, as by a second acquisition under the same name.

    The run stops. The points in its journal are all of the earlier acquisition, and `load_result` reads them.
    """


class AmbiguousCifError(FormatError):
    """A CIF file does not say which structure it means, and an argument of `read_cif` can settle it.

    Raised when several data blocks have atoms or the chosen one has none (give `block`), and when the symmetry is
    missing, unknown, contradictory or open to several settings (give `space_group`).
    """


class GeometryError(InputError):
    """The geometry cannot be fitted to a scan's patterns, and none is stated to fall back on.

    Raised when too few patterns match the phases at any pattern centre, or when several centres fit equally well.
    """


class UnknownDictionaryError(InputError):
    """No dictionary of that name is served.

    Raised when a call names a dictionary that the server does not have.
    """


class DictionaryChangedError(IndexsvcError):
    """The dictionary is not the one that the work began with.

    Raised when a dictionary was replaced under the same name, when a run is resumed with another dictionary, and when
    replicas or workers hold different ones. An ID from one dictionary stands for another orientation in the next.
    """


class CancelledError(IndexsvcError):
    """A run was cancelled before it had indexed any point.

    A run that is cancelled later raises nothing: it ends with the points so far.
    """


class DeviceError(IndexsvcError):
    """The requested device is absent, too old, too small or faulty.

    Raised when a GPU is asked for and there is none, its software is not installed, its memory is too small, or it
    fails during a search.
    """


class StorageError(IndexsvcError):
    """An output could not be written.

    Raised when the disk is full, the folder is read-only, or the system refuses the write for another reason.
    """


class ServerError(IndexsvcError):
    """The server failed or refused a call.

    Raised for a fault inside the server, and when what answers is not indexsvc or is too old for the call. It is also
    the base of `UnavailableError`, `AccessError` and `BusyError`.
    """


class UnavailableError(ServerError, ConnectionError):
    """The server cannot be reached, or cannot listen.

    Raised when no server or Dask scheduler answers at an address, the connection is lost, or the server is shutting
    down, and when a server or a live page cannot open its port. It is also a `ConnectionError`.
    """


class AccessError(ServerError):
    """The token is missing or wrong.

    Raised when a server that requires a token does not accept the one that the client sent, or was sent none.
    """


class BusyError(ServerError):
    """The server has no room for the call at the moment.

    Raised when a queue is full or a rate limit was exceeded. The same call may succeed shortly.
    """
