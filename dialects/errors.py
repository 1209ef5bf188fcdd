"""The exceptions that rcgc raises."""


class Error(Exception):
    """Base of every error that rcgc raises on purpose."""


class InputError(Error, ValueError):
    """An argument, file or molecule that rcgc cannot accept."""


class PipelineError(Error):
    """A pass pipeline that is misspelt, out of order or produces wrong IR."""


class FaultyPassError(PipelineError):
    """A pass has crashed or made wrong IR. A plain `PipelineError` only refuses its input."""


class BackendError(Error):
    """A toolchain or device that is missing or has failed."""
