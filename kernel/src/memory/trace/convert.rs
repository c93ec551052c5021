//! Turning quarry-mm's events into the kernel's.

use quarry_mm::cache::MoveAnswer;
use quarry_mm::{CacheStep, CpuId, Event as Mm, Frame, NodeId, Order, Topology};
use quarry_trace::{Event, Label};

use crate::base::layout::DIRECT_MAP_START;
use crate::base::text;

/// A value that an [`Event`] holds as a number.
pub(crate) trait Number {
    fn to_u64(self) -> u64;
}

impl Number for usize {
    fn to_u64(self) -> u64 {
        self as u64
    }
}

impl Number for bool {
    fn to_u64(self) -> u64 {
        self.into()
    }
}

impl Number for Frame {
    fn to_u64(self) -> u64 {
        self.number() as u64
    }
}

impl Number for Order {
    fn to_u64(self) -> u64 {
        self.index() as u64
    }
}

impl Number for NodeId {
    fn to_u64(self) -> u64 {
        self.index() as u64
    }
}

/// A depot's node. The depot for objects of several nodes has a number that no node has.
impl Number for Option<NodeId> {
    fn to_u64(self) -> u64 {
        self.map_or(Topology::MAX_NODES, NodeId::index) as u64
    }
}

impl Number for CpuId {
    fn to_u64(self) -> u64 {
        self.index() as u64
    }
}

/// Builds an [`Event`] as a struct expression would, but converts each [`Number`]. The subject, if it
/// is a label, comes first and is followed by a semicolon.
macro_rules! event {
    ($variant:ident { $label:ident; $($rest:tt)* }) => {
        $crate::memory::trace::event!(@build $variant [$label] $($rest)*)
    };
    ($variant:ident { $($rest:tt)* }) => {
        $crate::memory::trace::event!(@build $variant [] $($rest)*)
    };
    (@build $variant:ident [$($label:ident)?] $($field:ident $(: $value:expr)?),*) => {{
        $($(let $field = $value;)?)*
        quarry_trace::Event::$variant {
            $($label,)?
            $($field: $crate::memory::trace::Number::to_u64($field)),*
        }
    }};
}
pub(crate) use event;

/// An address as events and dumps give it: the physical one, if it is in the direct map.
pub(crate) fn physical(address: usize) -> usize {
    address.wrapping_sub(DIRECT_MAP_START as usize)
}

/// The kernel's form of one of quarry-mm's events.
pub(super) fn convert(event: &Mm) -> Event {
    match *event {
        Mm::Cache { cache, step } => convert_cache_step(text::truncated(cache), step),
        Mm::SectionOnline { frame } => event!(SectionOnline { frame, order: Order::MAX }),
        Mm::Steal { frame, order, to, .. } => {
            let mobility = text::truncated(to);
            event!(Steal { mobility; frame, order })
        }
        Mm::Split { frame, from, to } => event!(Split { frame, from, to }),
        Mm::BuddyTake { frame, order } => event!(BuddyTake { frame, order }),
        Mm::BuddyGive { frame, order } => event!(BuddyGive { frame, order }),
        Mm::Merge { frame, order } => event!(Merge { frame, order }),
        Mm::CpuListRefill { order, blocks } => event!(CpuListRefill { order, blocks }),
        Mm::CpuListDrain { order, blocks } => event!(CpuListDrain { order, blocks }),
        Mm::CpuListTake { frame, order } => event!(CpuListTake { frame, order }),
        Mm::CpuListGive { frame, order } => event!(CpuListGive { frame, order }),
        Mm::PagesAllocated { frame, frames, usage } => {
            let usage = text::truncated(usage);
            event!(PagesAllocated { usage; frame, frames })
        }
        Mm::PagesFreed { frame, frames, usage } => {
            let usage = text::truncated(usage);
            event!(PagesFreed { usage; frame, frames })
        }
        Mm::Reclaim => Event::Reclaim,
        Mm::OtherNode { wanted, got } => event!(OtherNode { wanted, got }),
        Mm::MediumTake { address, bytes, free_below, headroom, free_above } => {
            let address = physical(address);
            event!(MediumTake { address, bytes, free_below, headroom, free_above })
        }
        Mm::MediumGive { address, bytes, free_below, headroom, free_above } => {
            let address = physical(address);
            event!(MediumGive { address, bytes, free_below, headroom, free_above })
        }
        Mm::SpanGrew { address, bytes, joins, free_address, free_bytes } => {
            let (address, free_address) = (physical(address), physical(free_address));
            let [joins_below, joins_above] = joins;
            event!(SpanGrew { address, bytes, joins_below, joins_above, free_address, free_bytes })
        }
        Mm::SpanShrank { address, bytes, free_address, free_bytes } => {
            let (address, free_address) = (physical(address), physical(free_address));
            event!(SpanShrank { address, bytes, free_address, free_bytes })
        }
        Mm::AreaMapped { pages, .. } => event!(AreaMapped { pages }),
        Mm::AreaUnmapped { pages, .. } => event!(AreaUnmapped { pages }),
        Mm::Shootdown { areas } => event!(Shootdown { areas }),
        Mm::ArenaGrew { bytes } => event!(ArenaGrew { bytes }),
        Mm::Vacating { frame, order, frames } => event!(EvacuationBegins { frame, order, frames }),
        Mm::Moved { from, to } => event!(FrameMoved { from, to }),
        Mm::MoveRefused { frame } => event!(MoveRefused { frame }),
        Mm::Vacated { frame, order, is_free } => event!(EvacuationEnds { frame, order, is_free }),
        _ => Event::Other,
    }
}

fn convert_cache_step(cache: Label, step: CacheStep) -> Event {
    match step {
        CacheStep::Pop { object, rounds } => {
            event!(Pop { cache; rounds, object: physical(object) })
        }
        CacheStep::Push { object, rounds } => {
            event!(Push { cache; rounds, object: physical(object) })
        }
        CacheStep::RemotePop { object, rounds } => {
            event!(RemotePop { cache; rounds, object: physical(object) })
        }
        CacheStep::RemotePush { object, rounds } => {
            event!(RemotePush { cache; rounds, object: physical(object) })
        }
        CacheStep::RemoteEmpty => Event::RemoteEmpty { cache },
        CacheStep::RemoteFull => Event::RemoteFull { cache },
        CacheStep::MagazineEmpty => Event::MagazineEmpty { cache },
        CacheStep::MagazineFull => Event::MagazineFull { cache },
        CacheStep::Swap => Event::Swap { cache },
        CacheStep::Share { rounds } => event!(Share { cache; rounds }),
        CacheStep::NewMagazine { rounds } => event!(NewMagazine { cache; rounds }),
        CacheStep::LoadEmpty { is_remote, capacity } => {
            event!(LoadEmpty { cache; is_remote, capacity })
        }
        CacheStep::Refill { is_remote, capacity, rounds } => {
            event!(Refill { cache; is_remote, capacity, rounds })
        }
        CacheStep::DepotTake { node, rounds } => event!(DepotTake { cache; rounds, node }),
        CacheStep::DepotGive { node, rounds } => event!(DepotGive { cache; rounds, node }),
        CacheStep::DepotEmpty => Event::DepotEmpty { cache },
        CacheStep::Unload { cpu, rounds: 0, .. } => event!(UnloadEmpty { cache; cpu }),
        CacheStep::Unload { cpu, node, rounds } => event!(Unload { cache; rounds, cpu, node }),
        CacheStep::DepotTrim { node, rounds } => event!(DepotTrim { cache; rounds, node }),
        CacheStep::SlabTake { frame, objects } => event!(SlabTake { cache; frame, objects }),
        CacheStep::SlabGive { frame, objects } => event!(SlabGive { cache; frame, objects }),
        CacheStep::SlabsFull => Event::SlabsFull { cache },
        CacheStep::NewSlab { frame, objects, .. } => event!(NewSlab { cache; frame, objects }),
        CacheStep::SlabReleased { frame, .. } => event!(SlabReleased { cache; frame }),
        CacheStep::Layout { first_object, stride } => {
            event!(Layout { cache; first_object: physical(first_object), stride })
        }
        CacheStep::Member { object } => event!(Member { cache; object: physical(object) }),
        CacheStep::Defer { object, rounds } => {
            event!(Defer { cache; rounds, object: physical(object) })
        }
        CacheStep::DeferLoose { object } => event!(DeferLoose { cache; object: physical(object) }),
        CacheStep::GraceBegins { objects } => event!(GraceBegins { cache; objects }),
        CacheStep::GraceOver { objects } => event!(GraceOver { cache; objects }),
        CacheStep::Evacuate { frame, objects } => event!(Evacuate { cache; frame, objects }),
        CacheStep::Move { old, new, answer } => {
            let (old, new) = (physical(old), physical(new));
            match answer {
                MoveAnswer::Yes => event!(ObjectMoved { cache; old, new }),
                MoveAnswer::DontNeed => event!(ObjectDropped { cache; old, new }),
                _ => event!(ObjectNotMoved { cache; old, new }),
            }
        }
        _ => Event::Other,
    }
}
