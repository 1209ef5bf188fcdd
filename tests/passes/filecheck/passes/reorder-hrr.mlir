// RUN: rcgc-opt --quartet 2,2,2,0 -p fuse-spherical,reorder-hrr | filecheck %s
// RUN: rcgc-opt --quartet 2,2,2,0 -p reorder-hrr | filecheck %s --check-prefix APART

// The ket's cheap transform shrinks what the bra's HRR has to repeat over.
// CHECK:      recurrence.hrr ket
// CHECK-NEXT: recurrence.cart2sph c
// CHECK-NEXT: recurrence.cart2sph d
// CHECK-NEXT: recurrence.hrr bra {{.*}} -> !recurrence.tensor<cart 2, cart 2 | sph 2, sph 0>

// Transforms that are not fused stay at the end.
// APART:      recurrence.hrr ket
// APART-NEXT: recurrence.hrr bra
// APART-NEXT: recurrence.cart2sph a
