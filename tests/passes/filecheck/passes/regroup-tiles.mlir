// RUN: rcgc-opt --quartet 1,0,1,0 -p factorize-vrr,regroup-tiles | filecheck %s

// (x|x), (y|y) and (z|z) are entries of the table. The six others have one shape, so share a loop.
// CHECK:      recurrence.factored_vrr size 35 {
// CHECK:      recurrence.loop <32 16 8 0, 33 16 0 4, 34 8 0 8> {
// CHECK-NEXT:   recurrence.load
// CHECK-NEXT:   recurrence.add
// CHECK:      recurrence.loop <24 3 16 1, 26 1 16 3, 28 3 8 2, 28 11 0 5, 30 1 8 6, 30 9 0 7> {
// CHECK:        %pair0 = recurrence.combine <pair0> <1 work at [r1 + 0], 1 work at [r1 + 1]>
// CHECK-NEXT:   recurrence.add %pair0 <out[r3 + 0]>
// CHECK-NOT:  recurrence.loop
