//! Commands that show the machine's nodes, and what other commands need to speak of them.

use core::fmt::{self, Display};

use quarry_mm::{AllocFlags, CpuId, Frame, NodeId, PAGE_BYTES, report};

use super::{Args, Command, Error, show};
use crate::base::cpu;
use crate::memory::pages;
use crate::memory::trace::Step;
use crate::{print, println};

pub(super) const COMMANDS: &[Command] = &[
    Command {
        name: "nodeinfo",
        usage: "",
        about: "Each node's CPUs and memory, and the distances, as from `numactl --hardware`",
        run: nodeinfo,
    },
    Command {
        name: "numastat",
        usage: "",
        about: "How many requests for pages each node has served\n\
                numa_hit wanted this node and got it, numa_miss got it but wanted another, and\n\
                numa_foreign wanted it but got another. local_node came from its own CPUs.",
        run: numastat,
    },
];

fn nodeinfo(args: &mut Args) -> Result<(), Error> {
    args.finish()?;
    let (topology, nodes) = (pages().topology(), || pages().topology().nodes());
    match nodes().len() {
        1 => println!("available: 1 nodes (0)"),
        count => println!("available: {count} nodes (0-{})", count - 1),
    }
    for node in nodes() {
        print!("node {node} cpus:");
        cpu::online().filter(|&cpu| cpu::node_of(cpu) == node).for_each(|cpu| print!(" {cpu}"));
        let stats = pages().node_stats(node);
        let [size, free] =
            [stats.managed_frames, stats.free_frames].map(|it| (it * PAGE_BYTES) >> 20);
        println!("\nnode {node} size: {size} MB\nnode {node} free: {free} MB");
    }
    print!("node distances:\nnode ");
    nodes().for_each(|node| print!("{node:3} "));
    for from in nodes() {
        print!("\n{from:3}: ");
        nodes().for_each(|to| print!("{:3} ", topology.distance(from, to)));
    }
    println!();
    Ok(())
}

fn numastat(args: &mut Args) -> Result<(), Error> {
    show(args, report::numastat(pages()))?;
    if !are_several() {
        println!("With one node nothing is counted. `cargo xtask run --numa 2` gives two.");
    }
    Ok(())
}

pub(super) fn are_several() -> bool {
    pages().topology().nodes().len() > 1
}

/// `flags`, with the node that the next word names.
pub(super) fn on_chosen(args: &mut Args, flags: AllocFlags) -> Result<AllocFlags, Error> {
    let (index, last) = (args.number("the node")?, pages().topology().nodes().len() - 1);
    if index > last {
        return Err(Error::new(format_args!("there is no node {index}; the last is {last}")));
    }
    Ok(flags.on_node(NodeId::new(index)))
}

/// Goes before the name of one of `node`'s zones, if there are several nodes.
pub(super) fn prefix(node: NodeId) -> impl Display {
    fmt::from_fn(move |f| if are_several() { write!(f, "node {node}, ") } else { Ok(()) })
}

/// Goes after a step, to say whose memory it is about, if there are several nodes.
pub(super) fn suffix(step: &Step) -> impl Display {
    let frame = step.event.frame().filter(|_| are_several());
    let node = frame.map(|frame| pages().topology().node_of(Frame::new(frame as usize)));
    let own = cpu::node_of(CpuId::new(step.cpu as usize));
    fmt::from_fn(move |f| match node {
        Some(node) if node == own => write!(f, " [node {node}]"),
        Some(node) => write!(f, " [node {node}, remote]"),
        None => Ok(()),
    })
}
