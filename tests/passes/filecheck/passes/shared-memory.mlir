// RUN: rcgc-opt --quartet 2,2,2,2 -p 'factorize-vrr,fuse-spherical,legalize-tier{policy=shared},allocate-slots' | filecheck %s
// RUN: rcgc-opt --quartet 2,2,2,2 -p 'factorize-vrr,fuse-spherical,legalize-tier{policy=shared}' --arch sm_75 | filecheck %s --check-prefix SMALL

// CHECK:      tier 2 shared <8 quartets, 32 parts> {
// CHECK:      } tiles {
// CHECK-NEXT:   recurrence.barrier
// CHECK:      recurrence.barrier
// CHECK:      recurrence.barrier
// CHECK-NEXT: recurrence.sweep bra

// SMALL: tier 2 shared <4 quartets, 64 parts> {
