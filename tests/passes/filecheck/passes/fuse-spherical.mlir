// RUN: rcgc-opt --quartet 2,2,2,1 --pass-pipeline='builtin.module(fuse-spherical)' | filecheck %s

// CHECK:      recurrence.hrr bra
// CHECK-NEXT: recurrence.cart2sph a {{.*}} -> !recurrence.tensor<sph 2, cart 2 | span 2 to 3>
// CHECK-NEXT: recurrence.cart2sph b {{.*}} -> !recurrence.tensor<sph 2, sph 2 | span 2 to 3>
// CHECK-NEXT: recurrence.hrr ket {{.*}} -> !recurrence.tensor<sph 2, sph 2 | cart 2, cart 1>
// CHECK-NEXT: recurrence.cart2sph c
// CHECK-NEXT: recurrence.cart2sph d
// CHECK-NEXT: recurrence.digest
