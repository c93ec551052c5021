//! A simulated machine in an ordinary process, for tests and tools.
//!
//! Physical memory is one anonymous mapping, of which only touched pages cost anything, so a
//! machine can have terabytes. Each thread is a task, and runs on whichever simulated CPU it has
//! [entered](Machine::enter). Masking interrupts locks that CPU, so several threads may share one,
//! and a cross-CPU call takes each CPU in turn.
//!
//! A memory bug that the allocators report must be claimed with [`Machine::take_faults`]. One that is
//! not makes [`Machine::destroy`] panic, or else makes the process fail when it exits.
//!
//! ```
//! use quarry_mm::hosted::Machine;
//! use quarry_mm::{AllocFlags, CpuId};
//!
//! // SAFETY: this thread stays on the machine, and no other uses it.
//! let machine = unsafe { Machine::builder().memory(64 << 20).cpus(2).build() }?;
//! let object = machine.heap().alloc(64, AllocFlags::KERNEL)?;
//! machine.enter(CpuId::new(1));
//! // SAFETY: the object is the heap's, and is freed once.
//! unsafe { machine.heap().free(object) };
//! assert_eq!(machine.heap().audit()?.objects.live, 0);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod faults;
mod mapper;
mod platform;

use std::boxed::Box;
use std::string::String;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::vec::Vec;
use std::{io, mem};

use memmap2::{MmapMut, MmapOptions};
pub use platform::Hosted;

use crate::cache::debug::DebugRules;
use crate::heap::{Heap, HeapConfig};
use crate::memmap::{MemoryMap, Region};
use crate::{CpuId, Event, Fault, NodeId, Order, Platform, Topology};

/// Describes a [`Machine`].
#[must_use]
pub struct MachineBuilder {
    map: Option<Box<MemoryMap>>,
    memory_bytes: u64,
    cpus: usize,
    topology: Option<Box<Topology>>,
    cpu_nodes: Vec<NodeId>,
    window_bytes: usize,
    debug: DebugRules,
}

impl MachineBuilder {
    /// Gives the machine `bytes` of memory from address zero. The default is 32 MiB.
    pub fn memory(self, bytes: u64) -> Self {
        Self { memory_bytes: bytes, map: None, ..self }
    }

    /// Gives the machine the memory of `map`.
    pub fn map(self, map: &MemoryMap) -> Self {
        Self { map: Some(Box::new(map.clone())), ..self }
    }

    /// Gives the machine `cpus`. The default is one.
    pub fn cpus(self, cpus: usize) -> Self {
        Self { cpus, ..self }
    }

    /// Gives the machine the nodes of `topology`, and a CPU on each of `cpu_nodes`.
    pub fn nodes(self, topology: &Topology, cpu_nodes: &[NodeId]) -> Self {
        let (topology, cpus) = (Some(Box::new(topology.clone())), cpu_nodes.len());
        Self { topology, cpus, cpu_nodes: cpu_nodes.to_vec(), ..self }
    }

    /// Gives vmalloc a window of `bytes`, or with zero turns it off. The default is 1 GiB.
    pub fn vmalloc_window(self, bytes: usize) -> Self {
        Self { window_bytes: bytes, ..self }
    }

    /// Debugs the caches that `rules` name.
    pub fn debug(self, rules: DebugRules) -> Self {
        Self { debug: rules, ..self }
    }

    /// Makes the machine, enters its first CPU and starts its heap.
    ///
    /// # Safety
    ///
    /// A thread uses the machine's allocators only while this is the last machine it has entered.
    pub unsafe fn build(self) -> io::Result<&'static Machine> {
        let config = HeapConfig::new().debug(self.debug);
        // SAFETY: the same contract. The memory and the heap are new, so nothing else uses them.
        unsafe {
            let machine = self.build_bare()?;
            let config = machine.mapper.as_ref().map_or(config, |mapper| config.mapper(mapper));
            machine
                .heap
                .start(&machine.map.ram(), config)
                .inspect_err(|_| machine.destroy())
                .map_err(io::Error::other)?;
            Ok(machine)
        }
    }

    /// Makes the machine and enters its first CPU, leaving the caller to start allocators over
    /// [its map](Machine::map).
    ///
    /// # Safety
    ///
    /// As for [`build`](Self::build).
    pub unsafe fn build_bare(self) -> io::Result<&'static Machine> {
        let map = match self.map {
            Some(map) => map,
            None => Box::new(
                MemoryMap::new([Region::usable(0..self.memory_bytes)]).map_err(io::Error::other)?,
            ),
        };
        let memory =
            Memory::reserve(map.runs().next_back().map_or(0, |run| run.end.address()) as usize)?;
        let window =
            (self.window_bytes > 0).then(|| Memory::reserve(self.window_bytes)).transpose()?;
        let machine = Box::leak(Box::new(Machine {
            heap: Heap::new(),
            map,
            memory,
            mapper: window
                .map(|window| mapper::TableMapper::new(window, self.window_bytes, self.cpus)),
            cpus: (0..self.cpus.max(1))
                .map(|cpu| self.cpu_nodes.get(cpu).copied().unwrap_or_default())
                .map(|node| Cpu { masked: AtomicBool::new(false), node })
                .collect(),
            topology: self.topology,
            log: Mutex::default(),
            low_memory_calls: AtomicUsize::new(0),
        }));
        machine.enter(CpuId::new(0));
        Ok(machine)
    }
}

/// Address space that costs nothing until it is touched, aligned like the largest block.
struct Memory {
    start: usize,
    _mapping: MmapMut,
}

impl Memory {
    fn reserve(bytes: usize) -> io::Result<Self> {
        let mut mapping =
            MmapOptions::new().len(bytes + Order::MAX.bytes()).no_reserve_swap().map_anon()?;
        Ok(Self {
            start: mapping.as_mut_ptr().expose_provenance().next_multiple_of(Order::MAX.bytes()),
            _mapping: mapping,
        })
    }
}

#[repr(align(64))]
struct Cpu {
    masked: AtomicBool,
    node: NodeId,
}

#[derive(Default)]
struct Log {
    events: Vec<Event>,
    out_of_memory: Option<String>,
}

/// Memory, CPUs, page tables and a heap. It keeps what the allocators report until it is asked.
pub struct Machine {
    heap: Heap<Hosted>,
    map: Box<MemoryMap>,
    memory: Memory,
    mapper: Option<mapper::TableMapper>,
    cpus: Box<[Cpu]>,
    topology: Option<Box<Topology>>,
    log: Mutex<Log>,
    low_memory_calls: AtomicUsize,
}

impl Machine {
    /// Starts describing a machine.
    pub fn builder() -> MachineBuilder {
        MachineBuilder {
            map: None,
            memory_bytes: 32 << 20,
            cpus: 1,
            topology: None,
            cpu_nodes: Vec::new(),
            window_bytes: 1 << 30,
            debug: DebugRules::NONE,
        }
    }

    /// The machine that this thread last entered.
    ///
    /// # Panics
    ///
    /// If there is none.
    #[inline]
    pub fn current() -> &'static Self {
        platform::THREAD
            .with(|thread| thread.machine.get())
            .expect("this thread has not entered a machine")
    }

    /// Moves this thread to `cpu`.
    ///
    /// # Panics
    ///
    /// If there is no such CPU, or interrupts are masked.
    pub fn enter(&'static self, cpu: CpuId) {
        assert!(cpu.index() < self.cpus.len(), "the machine has no CPU {cpu}");
        assert!(Hosted::can_wait(), "a task cannot change CPUs with interrupts masked");
        platform::THREAD.with(|thread| {
            thread.machine.set(Some(self));
            thread.cpu.set(cpu);
        });
    }

    /// Runs `handler` as an interrupt handler would run: masked, and unable to wait.
    pub fn interrupt<R>(&self, handler: impl FnOnce() -> R) -> R {
        let _masked = crate::base::sync::Masked::<Hosted>::new();
        handler()
    }

    /// The heap, and through it every layer.
    #[inline]
    pub fn heap(&self) -> &Heap<Hosted> {
        &self.heap
    }

    /// The memory map.
    pub fn map(&self) -> &MemoryMap {
        &self.map
    }

    /// The mistakes reported since the last call.
    pub fn take_faults(&self) -> Vec<Fault> {
        faults::take(self)
    }

    /// The events traced since the last call.
    pub fn take_events(&self) -> Vec<Event> {
        mem::take(&mut self.log().events)
    }

    /// The latest out-of-memory report since the last call.
    pub fn take_out_of_memory_report(&self) -> Option<String> {
        self.log().out_of_memory.take()
    }

    /// How often background reclaim has been asked for.
    pub fn low_memory_calls(&self) -> usize {
        self.low_memory_calls.load(Ordering::Relaxed)
    }

    /// Gives the machine's memory back to the host.
    ///
    /// # Panics
    ///
    /// If a mistake has been reported that [`take_faults`](Self::take_faults) has not returned.
    ///
    /// # Safety
    ///
    /// Neither the machine nor anything from it is used again.
    pub unsafe fn destroy(&'static self) {
        let unclaimed = self.take_faults();
        platform::THREAD.with(|thread| {
            thread.machine.set(thread.machine.get().filter(|&entered| !std::ptr::eq(entered, self)))
        });
        // SAFETY: it was leaked from a box, and by the contract nothing refers to it.
        drop(unsafe { Box::from_raw(std::ptr::from_ref(self).cast_mut()) });
        if let Some(fault) = unclaimed.first().filter(|_| !std::thread::panicking()) {
            panic!("{fault}");
        }
    }

    fn log(&self) -> MutexGuard<'_, Log> {
        self.log.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
