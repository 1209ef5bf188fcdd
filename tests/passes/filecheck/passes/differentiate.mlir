// RUN: rcgc-opt --quartet 1,0,0,0 -p differentiate | filecheck %s
// RUN: rcgc-opt --quartet 1,0,0,0 -p 'differentiate{centres=a},lower-hrr' | filecheck %s --check-prefix STEP

// CHECK: recurrence.contract : !recurrence.tensor<dab span 1 to 1 | span 0 to 0>
// CHECK: recurrence.forces {{.*}} : !recurrence.tensor<dab sph 1, sph 0 | sph 0, sph 0>

// STEP: derivative_step <1 0 0, 0 0 0, dax> (%a200_b000_alpha, %a000_b000)

// RUN: rcgc-opt --quartet 1,0,0,0 -p 'differentiate{into=matrices}' | filecheck %s --check-prefix MATRICES
// RUN: rcgc-opt --quartet 1,1,1,0 -p 'differentiate{order=2},default' --verify-numerics=both | rcgc-opt | filecheck %s --check-prefix BRA
// RUN: rcgc-opt --quartet 1,0,2,0 -p 'differentiate{order=2 centres=ac},drop-traces,factorize-vrr,lower-hrr' --verify-numerics=both | rcgc-opt | filecheck %s --check-prefix MIXED

// MATRICES: recurrence.matrices {{.*}} : !recurrence.tensor<dab sph 1, sph 0 | sph 0, sph 0>

// BRA: derivative_step <1 0 0, 1 0 0, dax_dby>
// BRA: recurrence.hessian {{.*}} : !recurrence.tensor<d2ab sph 1, sph 1 | sph 1, sph 0>

// MIXED: recurrence.hessian {{.*}} : !recurrence.tensor<da sph 1, sph 0 | da sph 2, sph 0>
