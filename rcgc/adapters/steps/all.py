"""The table of the steps that rcgc takes over from PySCF."""

from rcgc.adapters.steps.correlated import CASCI, CASSCF, MP2
from rcgc.adapters.steps.cphf import CPHF
from rcgc.adapters.steps.derivative_matrices import DERIVATIVE_MATRICES
from rcgc.adapters.steps.excitations import EXCITATIONS
from rcgc.adapters.steps.excited_forces import EXCITED_FORCES
from rcgc.adapters.steps.forces import FORCES, GRID_FORCES
from rcgc.adapters.steps.grid import GRID
from rcgc.adapters.steps.hessian import GRID_HESSIAN, HESSIAN
from rcgc.adapters.steps.increments import INCREMENTS
from rcgc.adapters.steps.jk import JK
from rcgc.adapters.steps.non_local import NON_LOCAL
from rcgc.adapters.steps.partition import PARTITION
from rcgc.adapters.steps.solvent import SOLVENT, SOLVENT_FORCES
from rcgc.adapters.steps.surrogate import SURROGATE

STEPS = (
    JK,
    INCREMENTS,
    SURROGATE,
    PARTITION,
    GRID,
    NON_LOCAL,
    SOLVENT,
    FORCES,
    GRID_FORCES,
    SOLVENT_FORCES,
    DERIVATIVE_MATRICES,
    HESSIAN,
    GRID_HESSIAN,
    CPHF,
    EXCITATIONS,
    EXCITED_FORCES,
    MP2,
    CASCI,
    CASSCF,
)
