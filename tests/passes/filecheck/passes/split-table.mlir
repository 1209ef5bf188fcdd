// RUN: rcgc-opt --quartet 1,0,1,0 -p factorize-vrr,split-table | filecheck %s
// RUN: rcgc-opt --quartet 2,0,1,1 -p differentiate,factorize-vrr,regroup-tiles,split-table --verify-numerics

// c(1, 1) = c(1, 0) c(0, 1) + half_pq u leaves the table for a loop, with a row for each axis.
// CHECK:      recurrence.factored_vrr {
// CHECK-NOT:    factor_step <1 | 1
// CHECK:      } tiles {
// CHECK-NEXT:   recurrence.loop <0, 8, 16> {
// CHECK:          <j0_k1> <1 work at [r0 + 2], 1 work at [r0 + 1], 1 coupling at [0]>
// CHECK-COUNT-3:  recurrence.put
