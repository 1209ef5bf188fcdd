// RUN: rcgc-opt --quartet 2,2,2,2 -p 'fuse-spherical,legalize-tier{policy=paper},allocate-slots' | filecheck %s

// The 625 integrals reuse the slots of the 961 accumulators, which are dead by then.
// CHECK: recurrence.contract in_buffer slot 0 :
// CHECK: recurrence.sweep bra %0 slot 961 :
// CHECK: recurrence.sweep ket %1 slot 0 :
