"""How fast everything is. All estimates read this one record.

Times are seconds of one recent x86 core. `tools/benchmark.py rates` measures them on a machine.
"""

from __future__ import annotations

from typing import NamedTuple

from rcgc.dialects.eri.classes import KernelClass, Use


class Rates(NamedTuple):
    backend: str = "cpu"

    # An SCF: its cycles, and what its later builds cost beside the first, as their steps shrink.
    cycles: int = 13
    cycles_from_a_good_start: int = 8
    later_builds: float = 0.6
    # With a surrogate: the cycles that it adds, the exact builds with their checks, the passes over
    # the fine grid, and its set-up.
    further_cycles: int = 2
    exact_builds: float = 1.3
    fine_grids: int = 3
    surrogate_set_up: float = 0.03

    # Response: the share of its products' time that a cheap operator saves, and its least set-up.
    response_saving: float = 0.7
    response_set_up: float = 0.2

    # PySCF's integrals: a quartet of weighted primitives, a stored integral in a build, and a
    # three-centre one. Screening leaves about this many of a shell's partners, by weight.
    pyscf_primitive_quartet: float = 5.5e-9
    pyscf_stored_integral: float = 4e-9
    pyscf_three_centre_integral: float = 2.4e-8
    pyscf_partners: int = 450
    # Its derivative integrals, in units of its plain ones, and its matrix products in a cycle.
    pyscf_first_derivatives: float = 7
    pyscf_second_derivatives: float = 80
    pyscf_products_in_a_cycle: int = 25
    # Its grid, for each point: an AO, a pair of AOs, the weights for a pair of atoms, the sort.
    pyscf_point_and_ao: float = 2.5e-8
    pyscf_point_and_pair: float = 1e-10
    pyscf_point_and_atoms: float = 3.5e-9
    pyscf_sorted_point: float = 1.1e-6
    # VV10, for each ordered pair of points.
    pyscf_pair_of_points: float = 1e-9
    # Its forces on the grid, and a Hessian's terms for each atom, in units of a potential.
    pyscf_grid_forces: float = 4
    pyscf_grid_hessian: float = 6

    # Our kernels: their flops, and their time as a share of PySCF's before any pair is known.
    kernel_flops: float = 15e9
    our_share: float = 0.15
    three_centre_integral: float = 4e-9
    # What we add for each group of pairs of a geometry, and for each call.
    group_of_pairs: float = 2.5e-3
    call: float = 1e-3
    # FP32: its gain in a loosely screened build, and its saving in forces, in units of a build.
    # Builds shorter than this are not worth its set-up.
    single_gain: float = 1.5
    single_saving_in_forces: float = 1.5
    shortest_single_build: float = 0.05
    # Our grid: as a share of PySCF's; for a point's set-up; for a point, and for each pair of the
    # AOs that it may meet.
    our_grid_share: float = 0.35
    point_set_up: float = 6e-7
    point: float = 1.5e-6
    point_and_pair: float = 6e-11
    most_aos_at_a_point: int = 400

    # In a second: the BLAS's flops, bytes that are read, and bytes written for the first time.
    double_flops: float = 25e9
    single_flops: float = 65e9
    read_bytes: float = 5e9
    new_bytes: float = 3e9
    stores_integrals: bool = True

    # By the clock: finding the compiler and loading kernels, in a process for the first time and
    # later; and importing the passes.
    first_loading: float = 0.25
    further_loading: float = 0.05
    starting_to_compile: float = 3.0
    # Compiling: a class, and more by the square of its order; a kernel of the grid.
    class_kernel: float = 0.2
    class_kernel_by_order: float = 0.02
    grid_kernel: float = 0.25
    # A kernel of derivatives, in units of a plain one of the same order.
    force_kernel: float = 1.15
    matrix_kernel: float = 1.2
    hessian_kernel: float = 1.6
    # Kernels stay in the cache, so this many jobs can be expected to repay an optional one.
    jobs_to_repay: int = 5

    def on_grid(self, aos: float) -> float:
        """For one point: a density, and the matrix of its potential."""
        return self.point + self.point_and_pair * min(aos, self.most_aos_at_a_point) ** 2

    def pyscf_on_grid(self, aos: float) -> float:
        """The same in PySCF, without the functional."""
        return aos * (self.pyscf_point_and_ao + self.pyscf_point_and_pair * aos)

    def compiling(self, kernel: KernelClass) -> float:
        by_use = {Use.MATRICES: self.matrix_kernel, Use.HESSIAN: self.hessian_kernel}
        for_derivatives = by_use.get(kernel.use, self.force_kernel) if kernel.is_derivative else 1
        return for_derivatives * (self.class_kernel + self.class_kernel_by_order * kernel.order**2)


CPU = Rates()
# For small molecules, an H100's builds matched 50 to 80 cores, with the host's part.
_CORES_LIKE_A_GPU, _NVCC_OVER_GCC = 100, 4


def rates_for(backend: str, threads: int) -> Rates:
    """A job's threads all wait while a GPU builds, so each of its seconds counts once for each."""
    if backend == "cpu":
        return CPU
    gain = _CORES_LIKE_A_GPU / threads
    return CPU._replace(
        backend=backend,
        kernel_flops=gain * CPU.kernel_flops,
        our_share=CPU.our_share / gain,
        stores_integrals=False,
        class_kernel=_NVCC_OVER_GCC * CPU.class_kernel,
        class_kernel_by_order=_NVCC_OVER_GCC * CPU.class_kernel_by_order,
        # nvcc is slower still on the largest kernels. These three are estimates.
        force_kernel=2,
        matrix_kernel=2.5,
        hessian_kernel=6,
    )
