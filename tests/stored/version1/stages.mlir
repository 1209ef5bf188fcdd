builtin.module {
  recurrence.kernel <2, 1, 1, 0> {
    %0 = recurrence.contract : !recurrence.tensor<span 2 to 3 | span 1 to 1> {
      recurrence.vrr
    }
    %1 = recurrence.hrr bra %0 : !recurrence.tensor<span 2 to 3 | span 1 to 1> -> !recurrence.tensor<cart 2, cart 1 | span 1 to 1>
    %2 = recurrence.hrr ket %1 : !recurrence.tensor<cart 2, cart 1 | span 1 to 1> -> !recurrence.tensor<cart 2, cart 1 | cart 1, cart 0>
    %3 = recurrence.cart2sph a %2 : !recurrence.tensor<cart 2, cart 1 | cart 1, cart 0> -> !recurrence.tensor<sph 2, cart 1 | cart 1, cart 0>
    %4 = recurrence.cart2sph b %3 : !recurrence.tensor<sph 2, cart 1 | cart 1, cart 0> -> !recurrence.tensor<sph 2, sph 1 | cart 1, cart 0>
    %5 = recurrence.cart2sph c %4 : !recurrence.tensor<sph 2, sph 1 | cart 1, cart 0> -> !recurrence.tensor<sph 2, sph 1 | sph 1, cart 0>
    %6 = recurrence.cart2sph d %5 : !recurrence.tensor<sph 2, sph 1 | sph 1, cart 0> -> !recurrence.tensor<sph 2, sph 1 | sph 1, sph 0>
    recurrence.digest %6 : !recurrence.tensor<sph 2, sph 1 | sph 1, sph 0>
    recurrence.store %6 : !recurrence.tensor<sph 2, sph 1 | sph 1, sph 0>
  }
}

