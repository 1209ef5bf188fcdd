// RUN: rcgc-opt --quartet 1,1,0,0 -p 'fuse-spherical,split-sweeps{budget=2}' | filecheck %s

// With room for two values, a component is read again for each of its three users.
// CHECK-COUNT-3: recurrence.read <1 0 0, 0 0 0>
