// RUN: rcgc-opt --quartet 1,0,1,0 -p 'lower-axis-priority,schedule-axis-major,split-contract{budget=10},legalize-tier' | filecheck %s

// Each loop has its own Boys values, and keeps its sums in registers.
// CHECK:      tier 2 {
// CHECK-NEXT: recurrence.contract :
// CHECK-NEXT:   recurrence.boys
// CHECK:      }
// CHECK-SAME: {
// CHECK-NEXT:   recurrence.boys
