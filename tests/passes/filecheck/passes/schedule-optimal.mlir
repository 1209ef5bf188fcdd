// RUN: rcgc-opt --quartet 1,1,1,0 -p lower-axis-priority,schedule-optimal -o /dev/null 2>&1 | filecheck %s

// CHECK: remark: schedule-optimal: the vrr of class 1110: peak 9, proved optimal
