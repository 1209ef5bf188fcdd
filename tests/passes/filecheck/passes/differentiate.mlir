// RUN: rcgc-opt --quartet 1,0,0,0 -p differentiate | filecheck %s
// RUN: rcgc-opt --quartet 1,0,0,0 -p 'differentiate{centres=a},lower-hrr' | filecheck %s --check-prefix STEP

// CHECK: recurrence.contract : !recurrence.tensor<dab span 1 to 1 | span 0 to 0>
// CHECK: recurrence.forces {{.*}} : !recurrence.tensor<dab sph 1, sph 0 | sph 0, sph 0>

// STEP: derivative_step <1 0 0, 0 0 0, dax> (%a200_b000_alpha, %a000_b000)
