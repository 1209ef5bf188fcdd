// RUN: rcgc-opt --quartet 2,0,0,0 -p lower-axis-priority,schedule-depth-first | filecheck %s

// The first output leaves before any vertex of another axis is made.
// CHECK-NOT: %e100_f000_m0 =
// CHECK:     recurrence.accumulate %e002_f000_m0
// CHECK:     %e100_f000_m0 =
