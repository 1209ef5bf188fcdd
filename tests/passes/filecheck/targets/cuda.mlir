// RUN: rcgc-opt --quartet 1,0,0,0 --pass-pipeline=paper -t cuda | filecheck %s --check-prefix ONE
// RUN: rcgc-opt --quartet 2,2,2,1 --pass-pipeline=paper -t cuda | filecheck %s --check-prefix TWO

// ONE: #define TIER 1
// ONE: sum_e100_f000_m0 += e100_f000_m0;
// ONE: KERNEL(evaluate)

// TWO: #define TIER 2
// TWO: add(out, {{[0-9]+}}, e400_f300_m0);
// TWO: KERNEL(evaluate)
// TWO: KERNEL(convert)
// TWO: KERNEL(digest)
