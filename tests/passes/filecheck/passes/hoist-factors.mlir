// RUN: rcgc-opt --quartet 2,0,0,0 -p lower-axis-priority,hoist-factors | filecheck %s

// The steps to xx, yy and zz share one bracket.
// CHECK: %with_e000_f000_m0 = recurrence.combine {{.*}} <1, -1 over_p> (%e000_f000_m0, %e000_f000_m1)
// CHECK-COUNT-3: 1 half_p> ({{.*}}, %with_e000_f000_m0)
