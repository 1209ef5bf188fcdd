// RUN: rcgc-opt --quartet 2,1,1,0 -p fuse-spherical,lower-hrr | filecheck %s

// CHECK:     recurrence.sweep bra {{.*}} -> !recurrence.tensor<sph 2, sph 1 | span 1 to 1> {
// CHECK-DAG:   %a210_b000 = recurrence.read <2 1 0, 0 0 0>
// CHECK-DAG:   %a110_b100 = recurrence.hrr_step <1 1 0, 1 0 0> x (%a210_b000, %a110_b000)
// CHECK-DAG:   %am2_b100 = recurrence.cart2sph_step <sph 2 2, 1 0 0> a (%a200_b100, %a020_b100)
// CHECK-DAG:   recurrence.write %am2_b100
// CHECK:     recurrence.relabel ket
