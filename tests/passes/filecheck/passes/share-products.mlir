// RUN: rcgc-opt --quartet 1,0,1,0 -p lower-axis-priority,share-products | filecheck %s

// The steps to (x|x), (y|y) and (z|z) start from one product.
// CHECK: %times_e000_f000_m1 = recurrence.combine {{.*}} <1 half_pq> (%e000_f000_m1)
// CHECK-COUNT-3: (%times_e000_f000_m1,
