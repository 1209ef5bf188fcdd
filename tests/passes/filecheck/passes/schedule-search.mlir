// RUN: rcgc-opt --quartet 1,1,1,0 -p lower-axis-priority --stats | filecheck %s --check-prefix LEVELS
// RUN: rcgc-opt --quartet 1,1,1,0 -p lower-axis-priority,schedule-search --stats | filecheck %s

// LEVELS: peak_live {{ *[1-9][0-9]$}}
// CHECK:  peak_live {{ *9$}}
