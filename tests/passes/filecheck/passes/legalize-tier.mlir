// RUN: rcgc-opt --quartet 2,2,1,1 -p 'legalize-tier{policy=paper}' | filecheck %s --check-prefix ONE
// RUN: rcgc-opt --quartet 2,2,2,1 -p 'legalize-tier{policy=paper}' | filecheck %s --check-prefix TWO
// RUN: rcgc-opt --quartet 2,2,1,1 -p lower-axis-priority,legalize-tier | filecheck %s --check-prefix TWO
// RUN: rcgc-opt --quartet 1,1,1,0 -p lower-axis-priority,legalize-tier | filecheck %s --check-prefix ONE
// RUN: rcgc-opt --quartet 0,0,0,0 -p 'legalize-tier{policy=tier2}' | filecheck %s --check-prefix TWO
// RUN: rcgc-opt --quartet 3,3,3,3 -p 'legalize-tier{policy=tier1}' | filecheck %s --check-prefix ONE

// ONE:      recurrence.kernel {{.*}} tier 1 {
// ONE-NEXT:   recurrence.contract :

// TWO:      recurrence.kernel {{.*}} tier 2 {
// TWO-NEXT:   recurrence.contract in_buffer :
