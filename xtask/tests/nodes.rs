//! Real boots on machines with several nodes. `test --matrix` runs every case on some more.

mod common;

use common::{fails, succeeds, xtask};

/// Node 0 has no memory and node 1 no CPU. Node 2 has both, and a slot for more memory.
const ODD: &str = "-m 256M,slots=1,maxmem=1G -smp 3 \
    -object memory-backend-ram,id=a,size=100M -object memory-backend-ram,id=b,size=156M \
    -numa node,nodeid=0,cpus=0 -numa node,nodeid=1,memdev=a -numa node,nodeid=2,cpus=1-2,memdev=b";

#[test]
fn the_cases_for_nodes_pass_where_some_lack_memory_or_cpus() {
    succeeds(xtask("test --qemu nodes:: just_enough_memory --qemu-args").arg(ODD))
        .has(&["8 passed, 0 failed"]);
}

#[test]
fn nodes_cannot_be_asked_for_in_two_ways() {
    fails(xtask("run --numa 2 --exec help --qemu-args").arg(ODD)).has(&["cannot go with"]);
    fails(&mut xtask("run --numa 65")).has(&["1..=64"]);
}
