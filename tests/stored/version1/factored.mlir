builtin.module {
  recurrence.kernel <2, 0, 1, 0> tier 2 {
    %0 = recurrence.contract in_buffer slot 75 : !recurrence.tensor<span 2 to 2 | span 1 to 1> {
      recurrence.factored_vrr slot 0 {
        %e0_f0_k0 = recurrence.factor_unit
        recurrence.write %e0_f0_k0
        %e0_f1_k0 = recurrence.factor_step <0 | 1, k 0> ket (%e0_f0_k0)
        recurrence.write %e0_f1_k0
        %e0_f1_k1 = recurrence.factor_step <0 | 1, k 1> ket (%e0_f0_k0)
        recurrence.write %e0_f1_k1
        %e1_f0_k0 = recurrence.factor_step <1 | 0, k 0> bra traceless (%e0_f0_k0)
        recurrence.write %e1_f0_k0
        %e1_f0_k1 = recurrence.factor_step <1 | 0, k 1> bra traceless (%e0_f0_k0)
        recurrence.write %e1_f0_k1
        %e1_f1_k0 = recurrence.factor_step <1 | 1, k 0> ket (%e1_f0_k0)
        recurrence.write %e1_f1_k0
        %e1_f1_k1 = recurrence.factor_step <1 | 1, k 1> ket (%e1_f0_k1, %e1_f0_k0, %e0_f0_k0)
        recurrence.write %e1_f1_k1
        %e1_f1_k2 = recurrence.factor_step <1 | 1, k 2> ket (%e1_f0_k1)
        recurrence.write %e1_f1_k2
        %e2_f0_k0 = recurrence.factor_step <2 | 0, k 0> bra traceless (%e1_f0_k0)
        recurrence.write %e2_f0_k0
        %e2_f0_k1 = recurrence.factor_step <2 | 0, k 1> bra traceless (%e1_f0_k1, %e1_f0_k0)
        recurrence.write %e2_f0_k1
        %e2_f0_k2 = recurrence.factor_step <2 | 0, k 2> bra traceless (%e1_f0_k1)
        recurrence.write %e2_f0_k2
        %e2_f1_k0 = recurrence.factor_step <2 | 1, k 0> ket (%e2_f0_k0)
        recurrence.write %e2_f1_k0
        %e2_f1_k1 = recurrence.factor_step <2 | 1, k 1> ket (%e2_f0_k1, %e2_f0_k0, %e1_f0_k0)
        recurrence.write %e2_f1_k1
        %e2_f1_k2 = recurrence.factor_step <2 | 1, k 2> ket (%e2_f0_k2, %e2_f0_k1, %e1_f0_k1)
        recurrence.write %e2_f1_k2
        %e2_f1_k3 = recurrence.factor_step <2 | 1, k 3> ket (%e2_f0_k2)
        recurrence.write %e2_f1_k3
      }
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

