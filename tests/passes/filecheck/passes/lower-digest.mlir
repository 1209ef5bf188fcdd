// RUN: rcgc-opt --quartet 2,1,0,0 -p 'lower-digest{blocks=2,1,0,0}' --verify-roundtrip --verify-numerics=both | filecheck %s

// One walk serves both parts of J. Two blocks cover four components of a, and leave one over.
// CHECK:      recurrence.nest <b 3 by 1, a 2 by 2> {
// CHECK-NEXT:   %D_cd0 = recurrence.load <D_cd0> <D_cd[0]>
// CHECK-NEXT:   %integral0 = recurrence.load <integral0> <integral[0]>
// CHECK-NEXT:   %J_ab0 = recurrence.multiply <J_ab0> (%D_cd0, %integral0)
// CHECK-NEXT:   recurrence.add %J_ab0 <J_ab[0]>
// CHECK:        recurrence.add %J_cd0 <J_cd[0]>
// CHECK:      recurrence.nest <b 3 by 1> {
// CHECK:        <integral[12]>
