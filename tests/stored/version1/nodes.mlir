builtin.module {
  recurrence.kernel <2, 0, 1, 0> tier 2 {
    %0 = recurrence.contract in_buffer slot 15 : !recurrence.tensor<span 2 to 2 | span 1 to 1> {
      %e000_f000_m0 = recurrence.boys <0 0 0 | 0 0 0, m 0>
      %e000_f000_m1 = recurrence.boys <0 0 0 | 0 0 0, m 1>
      %e000_f000_m2 = recurrence.boys <0 0 0 | 0 0 0, m 2>
      %e000_f000_m3 = recurrence.boys <0 0 0 | 0 0 0, m 3>
      %e000_f010_m0 = recurrence.vrr_step <0 0 0 | 0 1 0, m 0> ket y (%e000_f000_m0, %e000_f000_m1)
      %e000_f010_m1 = recurrence.vrr_step <0 0 0 | 0 1 0, m 1> ket y (%e000_f000_m1, %e000_f000_m2)
      %e000_f010_m2 = recurrence.vrr_step <0 0 0 | 0 1 0, m 2> ket y (%e000_f000_m2, %e000_f000_m3)
      %e000_f100_m0 = recurrence.vrr_step <0 0 0 | 1 0 0, m 0> ket x (%e000_f000_m0, %e000_f000_m1)
      %e000_f100_m1 = recurrence.vrr_step <0 0 0 | 1 0 0, m 1> ket x (%e000_f000_m1, %e000_f000_m2)
      %e000_f100_m2 = recurrence.vrr_step <0 0 0 | 1 0 0, m 2> ket x (%e000_f000_m2, %e000_f000_m3)
      %e001_f000_m0 = recurrence.vrr_step <0 0 1 | 0 0 0, m 0> bra z traceless (%e000_f000_m0, %e000_f000_m1)
      %e001_f000_m1 = recurrence.vrr_step <0 0 1 | 0 0 0, m 1> bra z traceless (%e000_f000_m1, %e000_f000_m2)
      %e001_f000_m2 = recurrence.vrr_step <0 0 1 | 0 0 0, m 2> bra z traceless (%e000_f000_m2, %e000_f000_m3)
      %e010_f000_m0 = recurrence.vrr_step <0 1 0 | 0 0 0, m 0> bra y traceless (%e000_f000_m0, %e000_f000_m1)
      %e010_f000_m1 = recurrence.vrr_step <0 1 0 | 0 0 0, m 1> bra y traceless (%e000_f000_m1, %e000_f000_m2)
      %e010_f000_m2 = recurrence.vrr_step <0 1 0 | 0 0 0, m 2> bra y traceless (%e000_f000_m2, %e000_f000_m3)
      %e100_f000_m0 = recurrence.vrr_step <1 0 0 | 0 0 0, m 0> bra x traceless (%e000_f000_m0, %e000_f000_m1)
      %e100_f000_m1 = recurrence.vrr_step <1 0 0 | 0 0 0, m 1> bra x traceless (%e000_f000_m1, %e000_f000_m2)
      %e100_f000_m2 = recurrence.vrr_step <1 0 0 | 0 0 0, m 2> bra x traceless (%e000_f000_m2, %e000_f000_m3)
      %e001_f010_m0 = recurrence.vrr_step <0 0 1 | 0 1 0, m 0> bra z traceless (%e000_f010_m0, %e000_f010_m1)
      %e001_f010_m1 = recurrence.vrr_step <0 0 1 | 0 1 0, m 1> bra z traceless (%e000_f010_m1, %e000_f010_m2)
      %e001_f100_m0 = recurrence.vrr_step <0 0 1 | 1 0 0, m 0> bra z traceless (%e000_f100_m0, %e000_f100_m1)
      %e001_f100_m1 = recurrence.vrr_step <0 0 1 | 1 0 0, m 1> bra z traceless (%e000_f100_m1, %e000_f100_m2)
      %e002_f000_m0 = recurrence.vrr_step <0 0 2 | 0 0 0, m 0> bra z traceless (%e001_f000_m0, %e001_f000_m1)
      %e002_f000_m1 = recurrence.vrr_step <0 0 2 | 0 0 0, m 1> bra z traceless (%e001_f000_m1, %e001_f000_m2)
      %e010_f010_m0 = recurrence.vrr_step <0 1 0 | 0 1 0, m 0> ket y (%e010_f000_m0, %e010_f000_m1, %e000_f000_m1)
      %e010_f010_m1 = recurrence.vrr_step <0 1 0 | 0 1 0, m 1> ket y (%e010_f000_m1, %e010_f000_m2, %e000_f000_m2)
      %e010_f100_m0 = recurrence.vrr_step <0 1 0 | 1 0 0, m 0> bra y traceless (%e000_f100_m0, %e000_f100_m1)
      %e010_f100_m1 = recurrence.vrr_step <0 1 0 | 1 0 0, m 1> bra y traceless (%e000_f100_m1, %e000_f100_m2)
      %e011_f000_m0 = recurrence.vrr_step <0 1 1 | 0 0 0, m 0> bra z traceless (%e010_f000_m0, %e010_f000_m1)
      %e011_f000_m1 = recurrence.vrr_step <0 1 1 | 0 0 0, m 1> bra z traceless (%e010_f000_m1, %e010_f000_m2)
      %e020_f000_m0 = recurrence.vrr_step <0 2 0 | 0 0 0, m 0> bra y traceless (%e010_f000_m0, %e010_f000_m1)
      %e020_f000_m1 = recurrence.vrr_step <0 2 0 | 0 0 0, m 1> bra y traceless (%e010_f000_m1, %e010_f000_m2)
      %e100_f010_m0 = recurrence.vrr_step <1 0 0 | 0 1 0, m 0> ket y (%e100_f000_m0, %e100_f000_m1)
      %e100_f010_m1 = recurrence.vrr_step <1 0 0 | 0 1 0, m 1> ket y (%e100_f000_m1, %e100_f000_m2)
      %e100_f100_m0 = recurrence.vrr_step <1 0 0 | 1 0 0, m 0> ket x (%e100_f000_m0, %e100_f000_m1, %e000_f000_m1)
      %e100_f100_m1 = recurrence.vrr_step <1 0 0 | 1 0 0, m 1> ket x (%e100_f000_m1, %e100_f000_m2, %e000_f000_m2)
      %e101_f000_m0 = recurrence.vrr_step <1 0 1 | 0 0 0, m 0> bra z traceless (%e100_f000_m0, %e100_f000_m1)
      %e101_f000_m1 = recurrence.vrr_step <1 0 1 | 0 0 0, m 1> bra z traceless (%e100_f000_m1, %e100_f000_m2)
      %e110_f000_m0 = recurrence.vrr_step <1 1 0 | 0 0 0, m 0> bra y traceless (%e100_f000_m0, %e100_f000_m1)
      %e110_f000_m1 = recurrence.vrr_step <1 1 0 | 0 0 0, m 1> bra y traceless (%e100_f000_m1, %e100_f000_m2)
      %e200_f000_m0 = recurrence.vrr_step <2 0 0 | 0 0 0, m 0> bra x traceless (%e100_f000_m0, %e100_f000_m1)
      %e200_f000_m1 = recurrence.vrr_step <2 0 0 | 0 0 0, m 1> bra x traceless (%e100_f000_m1, %e100_f000_m2)
      %e002_f001_m0 = recurrence.vrr_step <0 0 2 | 0 0 1, m 0> ket z (%e002_f000_m0, %e002_f000_m1, %e001_f000_m1)
      recurrence.accumulate %e002_f001_m0
      %e002_f010_m0 = recurrence.vrr_step <0 0 2 | 0 1 0, m 0> bra z traceless (%e001_f010_m0, %e001_f010_m1)
      recurrence.accumulate %e002_f010_m0
      %e002_f100_m0 = recurrence.vrr_step <0 0 2 | 1 0 0, m 0> bra z traceless (%e001_f100_m0, %e001_f100_m1)
      recurrence.accumulate %e002_f100_m0
      %e011_f001_m0 = recurrence.vrr_step <0 1 1 | 0 0 1, m 0> ket z (%e011_f000_m0, %e011_f000_m1, %e010_f000_m1)
      recurrence.accumulate %e011_f001_m0
      %e011_f010_m0 = recurrence.vrr_step <0 1 1 | 0 1 0, m 0> bra z traceless (%e010_f010_m0, %e010_f010_m1)
      recurrence.accumulate %e011_f010_m0
      %e011_f100_m0 = recurrence.vrr_step <0 1 1 | 1 0 0, m 0> bra z traceless (%e010_f100_m0, %e010_f100_m1)
      recurrence.accumulate %e011_f100_m0
      %e020_f001_m0 = recurrence.vrr_step <0 2 0 | 0 0 1, m 0> ket z (%e020_f000_m0, %e020_f000_m1)
      recurrence.accumulate %e020_f001_m0
      %e020_f010_m0 = recurrence.vrr_step <0 2 0 | 0 1 0, m 0> ket y (%e020_f000_m0, %e020_f000_m1, %e010_f000_m1)
      recurrence.accumulate %e020_f010_m0
      %e020_f100_m0 = recurrence.vrr_step <0 2 0 | 1 0 0, m 0> bra y traceless (%e010_f100_m0, %e010_f100_m1)
      recurrence.accumulate %e020_f100_m0
      %e101_f001_m0 = recurrence.vrr_step <1 0 1 | 0 0 1, m 0> ket z (%e101_f000_m0, %e101_f000_m1, %e100_f000_m1)
      recurrence.accumulate %e101_f001_m0
      %e101_f010_m0 = recurrence.vrr_step <1 0 1 | 0 1 0, m 0> bra z traceless (%e100_f010_m0, %e100_f010_m1)
      recurrence.accumulate %e101_f010_m0
      %e101_f100_m0 = recurrence.vrr_step <1 0 1 | 1 0 0, m 0> bra z traceless (%e100_f100_m0, %e100_f100_m1)
      recurrence.accumulate %e101_f100_m0
      %e110_f001_m0 = recurrence.vrr_step <1 1 0 | 0 0 1, m 0> ket z (%e110_f000_m0, %e110_f000_m1)
      recurrence.accumulate %e110_f001_m0
      %e110_f010_m0 = recurrence.vrr_step <1 1 0 | 0 1 0, m 0> ket y (%e110_f000_m0, %e110_f000_m1, %e100_f000_m1)
      recurrence.accumulate %e110_f010_m0
      %e110_f100_m0 = recurrence.vrr_step <1 1 0 | 1 0 0, m 0> bra y traceless (%e100_f100_m0, %e100_f100_m1)
      recurrence.accumulate %e110_f100_m0
      %e200_f001_m0 = recurrence.vrr_step <2 0 0 | 0 0 1, m 0> ket z (%e200_f000_m0, %e200_f000_m1)
      recurrence.accumulate %e200_f001_m0
      %e200_f010_m0 = recurrence.vrr_step <2 0 0 | 0 1 0, m 0> ket y (%e200_f000_m0, %e200_f000_m1)
      recurrence.accumulate %e200_f010_m0
      %e200_f100_m0 = recurrence.vrr_step <2 0 0 | 1 0 0, m 0> ket x (%e200_f000_m0, %e200_f000_m1, %e100_f000_m1)
      recurrence.accumulate %e200_f100_m0
    }
    %1 = recurrence.sweep bra %0 slot 0 : !recurrence.tensor<span 2 to 2 | span 1 to 1> -> !recurrence.tensor<sph 2, sph 0 | span 1 to 1> {
      %a110_b000 = recurrence.read <1 1 0, 0 0 0>
      %amn2_b000 = recurrence.cart2sph_step <sph 2 -2, 0 0 0> a (%a110_b000)
      recurrence.write %amn2_b000
      %a011_b000 = recurrence.read <0 1 1, 0 0 0>
      %amn1_b000 = recurrence.cart2sph_step <sph 2 -1, 0 0 0> a (%a011_b000)
      recurrence.write %amn1_b000
      %a200_b000 = recurrence.read <2 0 0, 0 0 0>
      %a020_b000 = recurrence.read <0 2 0, 0 0 0>
      %am2_b000 = recurrence.cart2sph_step <sph 2 2, 0 0 0> a (%a200_b000, %a020_b000)
      recurrence.write %am2_b000
      %a002_b000 = recurrence.read <0 0 2, 0 0 0>
      %am0_b000 = recurrence.cart2sph_step <sph 2 0, 0 0 0> a (%a200_b000, %a020_b000, %a002_b000)
      recurrence.write %am0_b000
      %a101_b000 = recurrence.read <1 0 1, 0 0 0>
      %am1_b000 = recurrence.cart2sph_step <sph 2 1, 0 0 0> a (%a101_b000)
      recurrence.write %am1_b000
    }
    %2 = recurrence.relabel ket %1 : !recurrence.tensor<sph 2, sph 0 | span 1 to 1> -> !recurrence.tensor<sph 2, sph 0 | sph 1, sph 0>
    recurrence.digest %2 : !recurrence.tensor<sph 2, sph 0 | sph 1, sph 0>
    recurrence.store %2 : !recurrence.tensor<sph 2, sph 0 | sph 1, sph 0>
  }
}

