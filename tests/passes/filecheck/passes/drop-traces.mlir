// RUN: rcgc-opt --quartet 2,0,1,1 -p drop-traces | filecheck %s
// RUN: rcgc-opt --quartet 2,0,0,0 -p drop-traces,lower-axis-priority | filecheck %s --check-prefix STEP
// RUN: rcgc-opt --quartet 2,0,0,0 --cart -p drop-traces | filecheck %s --check-prefix CART

// CHECK:     recurrence.vrr traceless_bra
// CHECK-NOT: traceless_ket

// STEP: vrr_step <2 0 0 | 0 0 0, m 0> bra x traceless (%e100_f000_m0, %e100_f000_m1)

// CART:     recurrence.vrr
// CART-NOT: traceless
