// RUN: rcgc-opt --quartet 1,0,0,0 -p lower-boys --verify-roundtrip | filecheck %s

// The first stage finds the row, and the second goes from F_1 down to F_0.
// CHECK: recurrence.boys_function <rows 32 limit 39 orders 1 to 1 degree 5> {
// CHECK:   %t = recurrence.multiply <t> (%squared_distance, %rho)
// CHECK:   %row = recurrence.call <row> <row> (%t)
// CHECK: }, {
// CHECK:   recurrence.column <column0> 0
// CHECK:   recurrence.put {{.*}} <boys[1]>
// CHECK:   %f0 = recurrence.multiply <f0> (%twice_t, %f1, %decay)
// CHECK:   recurrence.put {{.*}} <boys[0]>
