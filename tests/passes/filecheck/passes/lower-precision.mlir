// RUN: rcgc-opt --quartet 2,0,0,0 -p lower-precision | filecheck %s
// RUN: rcgc-opt --quartet 2,0,0,0 -p lower-precision -t c | filecheck %s --check-prefix C

// CHECK: recurrence.kernel <2, 0, 0, 0> element f32 {

// C: #define SINGLE 1
// C: 2.0f *
