builtin.module {
  recurrence.kernel <0, 0, 0, 0> tier 2 {
    %0 = recurrence.contract in_buffer slot 15 : !recurrence.tensor<dab span 0 to 0 | span 0 to 0> {
      recurrence.factored_vrr slot 0 {
        %e0_f0_k0 = recurrence.factor_unit
        recurrence.write %e0_f0_k0
        %e1_f0_k0 = recurrence.factor_step <1 | 0, k 0> bra (%e0_f0_k0)
        recurrence.write %e1_f0_k0
        %e1_f0_k1 = recurrence.factor_step <1 | 0, k 1> bra (%e0_f0_k0)
        recurrence.write %e1_f0_k1
      }
    }
    %1 = recurrence.sweep bra %0 slot 0 : !recurrence.tensor<dab span 0 to 0 | span 0 to 0> -> !recurrence.tensor<dab sph 0, sph 0 | span 0 to 0> {
      %a100_b000_alpha = recurrence.read <1 0 0, 0 0 0, alpha>
      %a000_b000_dax = recurrence.derivative_step <0 0 0, 0 0 0, dax> (%a100_b000_alpha)
      recurrence.write %a000_b000_dax
      %a010_b000_alpha = recurrence.read <0 1 0, 0 0 0, alpha>
      %a000_b000_day = recurrence.derivative_step <0 0 0, 0 0 0, day> (%a010_b000_alpha)
      recurrence.write %a000_b000_day
      %a001_b000_alpha = recurrence.read <0 0 1, 0 0 0, alpha>
      %a000_b000_daz = recurrence.derivative_step <0 0 0, 0 0 0, daz> (%a001_b000_alpha)
      recurrence.write %a000_b000_daz
      %a100_b000_beta = recurrence.read <1 0 0, 0 0 0, beta>
      %a000_b000_beta = recurrence.read <0 0 0, 0 0 0, beta>
      %a000_b100_beta = recurrence.hrr_step <0 0 0, 1 0 0, beta> x (%a100_b000_beta, %a000_b000_beta)
      %a000_b000_dbx = recurrence.derivative_step <0 0 0, 0 0 0, dbx> (%a000_b100_beta)
      recurrence.write %a000_b000_dbx
      %a010_b000_beta = recurrence.read <0 1 0, 0 0 0, beta>
      %a000_b010_beta = recurrence.hrr_step <0 0 0, 0 1 0, beta> y (%a010_b000_beta, %a000_b000_beta)
      %a000_b000_dby = recurrence.derivative_step <0 0 0, 0 0 0, dby> (%a000_b010_beta)
      recurrence.write %a000_b000_dby
      %a001_b000_beta = recurrence.read <0 0 1, 0 0 0, beta>
      %a000_b001_beta = recurrence.hrr_step <0 0 0, 0 0 1, beta> z (%a001_b000_beta, %a000_b000_beta)
      %a000_b000_dbz = recurrence.derivative_step <0 0 0, 0 0 0, dbz> (%a000_b001_beta)
      recurrence.write %a000_b000_dbz
    }
    %2 = recurrence.relabel ket %1 : !recurrence.tensor<dab sph 0, sph 0 | span 0 to 0> -> !recurrence.tensor<dab sph 0, sph 0 | sph 0, sph 0>
    recurrence.forces %2 : !recurrence.tensor<dab sph 0, sph 0 | sph 0, sph 0>
  }
}

