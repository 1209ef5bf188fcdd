// RUN: rcgc-opt --quartet 1,0,1,0 -p lower-axis-priority,schedule-axis-major | filecheck %s

// Everything without x comes before anything with it.
// CHECK: %e001_f001_m0 =
// CHECK: %e010_f010_m0 =
// CHECK: %e000_f100_m0 =
// CHECK: %e100_f000_m0 =
// CHECK: %e100_f100_m0 =
