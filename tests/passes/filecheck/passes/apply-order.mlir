// RUN: echo 1000.vrr0.{e000_f000_m1,e000_f000_m0,e100_f000_m0,e001_f000_m0,e010_f000_m0} | rcgc-opt --quartet 1,0,0,0 -p 'lower-axis-priority,apply-order{file=/dev/stdin}' | filecheck %s

// CHECK: %e000_f000_m1 =
// CHECK: %e000_f000_m0 =
// CHECK: %e100_f000_m0 =
// CHECK: %e001_f000_m0 =
// CHECK: %e010_f000_m0 =
