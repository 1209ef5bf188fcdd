// RUN: rcgc-opt %s -p schedule-dsa | filecheck %s

// By Eq. 7, %m0 and %m1 each score 3 - 6. The unused value scores 0, and so goes first.
recurrence.kernel <1, 0, 0, 0> {
  %0 = recurrence.contract : !recurrence.tensor<span 1 to 1 | span 0 to 0> {
    %m0 = recurrence.boys <0 0 0 | 0 0 0, m 0>
    %m1 = recurrence.boys <0 0 0 | 0 0 0, m 1>
    %x = recurrence.vrr_step <1 0 0 | 0 0 0, m 0> bra x (%m0, %m1)
    %y = recurrence.vrr_step <0 1 0 | 0 0 0, m 0> bra y (%m0, %m1)
    %z = recurrence.vrr_step <0 0 1 | 0 0 0, m 0> bra z (%m0, %m1)
    %unused = recurrence.boys <0 0 0 | 0 0 0, m 1>
    recurrence.accumulate %z
    recurrence.accumulate %y
    recurrence.accumulate %x
  }
  %1 = recurrence.hrr bra %0 : !recurrence.tensor<span 1 to 1 | span 0 to 0> -> !recurrence.tensor<cart 1, cart 0 | span 0 to 0>
  %2 = recurrence.hrr ket %1 : !recurrence.tensor<cart 1, cart 0 | span 0 to 0> -> !recurrence.tensor<cart 1, cart 0 | cart 0, cart 0>
  recurrence.store %2 : !recurrence.tensor<cart 1, cart 0 | cart 0, cart 0>
}

// CHECK:      %unused =
// CHECK-NEXT: %m0 =
// CHECK-NEXT: %m1 =
// CHECK-NEXT: %x =
// CHECK-NEXT: recurrence.accumulate %x
// CHECK-NEXT: %y =
// CHECK-NEXT: recurrence.accumulate %y
