//! Whether an operation costs the same with ten times the live objects in ten times the memory.
//!
//! Time would mostly measure the CPU's caches, so instructions are counted, by running this program
//! again under callgrind.

use std::hint::black_box;
use std::process::Command;
use std::{env, fs, io};

use anyhow::{Context, Result, ensure};
use quarry_mm::{AllocFlags, Order};

use crate::client::with_client;
use crate::machine::{self, Memory};
use crate::random::{Random, Sizes};

/// Each workload, with its live objects at the smaller size.
pub const WORKLOADS: [(&str, usize); 3] =
    [("level-random", 30_000), ("level-refill", 30_000), ("level-pages", 10_000)];

const MEMORY_BYTES: usize = 64 << 20;

pub struct Level {
    pub workload: &'static str,
    pub live: usize,
    /// Per pair, the loop included: at `live`, and at ten times that.
    pub instructions: [f64; 2],
}

/// `None` if valgrind is not installed.
pub fn measure((workload, live): (&'static str, usize)) -> Result<Option<Level>> {
    let mut instructions = [0.0; 2];
    for (count, scale) in instructions.iter_mut().zip([1, 10]) {
        let folder = crate::file::TempDir::new()?;
        let profile = folder.path().join("profile");
        let mut valgrind = Command::new("valgrind");
        valgrind.args(["--tool=callgrind", "--quiet", "--toggle-collect=*level::counted*"]);
        valgrind
            .arg(format!("--callgrind-out-file={}", profile.display()))
            .arg(env::current_exe()?);
        let output = match valgrind.args(["level-once", workload, &scale.to_string()]).output() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            output => output.context("cannot run valgrind")?,
        };
        ensure!(
            output.status.success(),
            "valgrind failed: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        let profile = fs::read_to_string(profile)?;
        let total = profile
            .lines()
            .find_map(|line| line.strip_prefix("summary:")?.trim().parse::<f64>().ok());
        *count = total.filter(|&total| total > 0.0).context("callgrind counted nothing")?
            / (live * scale) as f64;
    }
    Ok(Some(Level { workload, live, instructions }))
}

/// The run that callgrind watches.
pub fn run_once(workload: &str, scale: usize) -> Result<()> {
    let which =
        WORKLOADS.iter().position(|(name, _)| *name == workload).context("no such workload")?;
    let (live, memory) = (WORKLOADS[which].1 * scale, Memory::untouched(MEMORY_BYTES * scale)?);
    if which == 2 {
        let pages = machine::page_allocator(memory)?;
        refill(live, |_| pages.alloc(Order::MIN, AllocFlags::KERNEL).expect("the pages fit"), drop);
        return Ok(());
    }
    with_client(machine::heap(memory)?, |heap| {
        let (alloc, free) =
            (|bits| heap.alloc(Sizes::Kmalloc.bytes(bits)), |block| heap.free(block));
        if which == 0 { replace(live, alloc, free) } else { refill(live, alloc, free) }
    });
    Ok(())
}

/// Replaces random objects, which mostly keeps to the top layer.
fn replace<T>(live: usize, alloc: impl Fn(usize) -> T, free: impl Fn(T)) {
    let mut random = Random::new(Random::SEED);
    let mut objects: Vec<T> = (0..live).map(|_| alloc(random.bits())).collect();
    warmed_up(&mut || {
        for _ in 0..live {
            free(random.take(&mut objects));
            objects.push(alloc(random.bits()));
        }
    });
}

/// Allocates everything and frees it in random order, which goes through every layer.
fn refill<T>(live: usize, alloc: impl Fn(usize) -> T, free: impl Fn(T)) {
    let (mut random, mut objects) = (Random::new(Random::SEED), Vec::with_capacity(live));
    warmed_up(&mut || {
        objects.extend((0..live).map(|_| alloc(random.bits())));
        while !objects.is_empty() {
            free(random.take(&mut objects));
        }
    });
}

fn warmed_up(work: &mut dyn FnMut()) {
    work();
    counted(work);
}

/// Callgrind counts only inside this function, which it finds by name.
#[inline(never)]
fn counted(work: &mut dyn FnMut()) {
    work();
    // A tail call would leave the function before the work began.
    black_box(());
}
