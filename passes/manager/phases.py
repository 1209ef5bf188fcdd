"""The four phases of a pipeline. A pass names its own in the class attribute `PHASE`."""

from enum import StrEnum

from xdsl.passes import ModulePass


class Phase(StrEnum):
    BUILD = "build"
    """Decides the arithmetic: it makes graphs, or rewrites them."""
    DIFFERENTIATE = "differentiate"
    """Turns a kernel into one of its derivatives."""
    SCHEDULE = "schedule"
    """Decides when each value is computed, and which are computed again."""
    PLACE = "place"
    """Decides where values live on a GPU."""


def phase_of(each: ModulePass | type[ModulePass]) -> Phase:
    """A pass that names none may do anything to a graph."""
    return getattr(each, "PHASE", Phase.BUILD)
