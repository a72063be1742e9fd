"""The errors that users see. Each message names the cause and, where there is one, the way out."""


class IndexsvcError(Exception):
    """Base of every error that indexsvc raises on purpose."""


class InputError(IndexsvcError, ValueError):
    """An argument or a request cannot be used."""


class FormatError(InputError):
    """A file is missing, damaged, or not what it should be."""


class UnknownDictionaryError(InputError):
    """No dictionary of that name is served."""


class DictionaryChangedError(IndexsvcError):
    """The dictionary is not the one that the work began with."""


class DeviceError(IndexsvcError):
    """The requested device is absent or too small."""


class StorageError(IndexsvcError):
    """An output could not be written."""


class ServerError(IndexsvcError):
    """The server failed or refused a call."""


class UnavailableError(ServerError, ConnectionError):
    """The server cannot be reached, or cannot listen."""


class AccessError(ServerError):
    """The token is missing or wrong."""


class BusyError(ServerError):
    """A queue is full or a rate was passed. The same call may succeed shortly."""
