// RUN: rcgc-opt --quartet 2,1,1,1 -p lower-axis-priority,schedule-axis-major --stats | filecheck %s --check-prefix KEPT
// RUN: rcgc-opt --quartet 2,1,1,1 -p lower-axis-priority,schedule-axis-major,rematerialize --stats | filecheck %s

// KEPT:  peak_live {{ *24$}}
// CHECK: peak_live {{ *17$}}
