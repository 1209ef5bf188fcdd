// RUN: rcgc-opt --quartet 1,0,1,0 -p lower-axis-priority | filecheck %s --check-prefix PAPER
// RUN: rcgc-opt --quartet 1,0,1,0 -p 'lower-axis-priority{rule=ket-first}' | filecheck %s --check-prefix KET
// RUN: rcgc-opt --quartet 1,0,1,0 -p 'lower-axis-priority{rule=conventional}' | filecheck %s --check-prefix BRA
// RUN: rcgc-opt --quartet 3,0,0,0 -p 'lower-axis-priority{rule=min-terms}' | filecheck %s --check-prefix MIN

// The paper's rule takes the last axis that has a power, and the ket only within that axis.
// PAPER:      recurrence.boys <0 0 0 | 0 0 0, m 2>
// PAPER:      vrr_step <0 0 1 | 0 0 1, m 0> ket z (%e001_f000_m0, %e001_f000_m1, %e000_f000_m1)
// PAPER-NEXT: recurrence.accumulate %e001_f001_m0
// PAPER:      vrr_step <0 0 1 | 1 0 0, m 0> bra z (%e000_f100_m0, %e000_f100_m1)

// KET: vrr_step <0 0 1 | 1 0 0, m 0> ket x (%e001_f000_m0, %e001_f000_m1)
// BRA: vrr_step <1 0 0 | 0 0 1, m 0> bra x (%e000_f001_m0, %e000_f001_m1)

// Raising x takes two terms here, and z would take four.
// MIN: vrr_step <1 0 2 | 0 0 0, m 0> bra x (%e002_f000_m0, %e002_f000_m1)
