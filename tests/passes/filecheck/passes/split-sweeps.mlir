// RUN: rcgc-opt --quartet 1,1,0,0 -p 'fuse-spherical,split-sweeps{budget=2}' | filecheck %s

// With room for two values, a component is read again for a later user.
// CHECK-COUNT-2: recurrence.read <1 0 0, 0 0 0>
