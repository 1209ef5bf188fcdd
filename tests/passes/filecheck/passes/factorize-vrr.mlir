// RUN: rcgc-opt --quartet 1,0,1,0 -p factorize-vrr | filecheck %s
// RUN: rcgc-opt --quartet 1,0,1,0 -p 'factorize-vrr{above=9}' | filecheck %s --check-prefix SMALL

// CHECK:      recurrence.factored_vrr {
// CHECK-NEXT:   %e0_f0_k0 = recurrence.factor_unit
// CHECK:        factor_step <1 | 1, k 1> ket (%e1_f0_k1, %e1_f0_k0, %e0_f0_k0)
// CHECK-NEXT:   recurrence.write %e1_f1_k1

// SMALL-NOT: factored_vrr
// SMALL:     recurrence.vrr
