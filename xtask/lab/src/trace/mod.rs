//! Reading Linux's `kmem` trace events, as ftrace, `trace-cmd report` and `perf script` print them.
//!
//! ```text
//! sh-121 [002] ..... 7.4934: kmalloc: call_site=f+0x2d/0x50 ptr=ffff8880047a7aa0 bytes_req=24
//! ```
//!
//! Fields have come and gone between kernels, so they are found by name, and only those that say
//! which memory and how much are required.

mod context;
mod fields;
#[cfg(test)]
mod tests;

use fields::Fields;

/// What a line of a trace says.
#[derive(Clone, Debug, PartialEq)]
pub enum Record {
    /// An allocation or a free.
    Event(Event),
    /// The heading: how many CPUs the machine has, and how many events the buffer overwrote.
    Heading {
        /// The CPUs, if the heading says.
        cpus: Option<usize>,
        /// The events lost before the first that was kept.
        lost: u64,
    },
    /// This many events were dropped here. An unknown number counts as one.
    Lost(u64),
    /// One of our events, without a field it needs.
    Unreadable,
    /// One of our events, printed before Linux could hash its address.
    HiddenPointer,
    /// A comment or an empty line.
    Blank,
    /// Another event, or any other text.
    Other,
}

/// A call to one of Linux's allocators.
#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    /// The CPU that made it, if the line says.
    pub cpu: Option<usize>,
    /// When, if the trace's clock counts seconds.
    pub seconds: Option<f64>,
    /// Which memory: an object's address or a frame's number. Zero stands for null and failure.
    pub key: u64,
    /// What was done.
    pub action: Action,
}

/// What an [`Event`] did.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// `kmalloc`, or `kmem_cache_alloc` if there is a `cache`.
    AllocObject {
        /// The size that was asked for.
        bytes: usize,
        /// The cache it came from.
        cache: Option<CacheId>,
        /// The request's options.
        flags: quarry_mm::AllocFlags,
    },
    /// `kfree` or `kmem_cache_free`.
    FreeObject,
    /// `mm_page_alloc`.
    AllocPages {
        /// The block's order.
        order: usize,
        /// The request's options.
        flags: quarry_mm::AllocFlags,
    },
    /// `mm_page_free`.
    FreePages {
        /// The order of what is freed, which is less than the allocation's if Linux has split it.
        order: Option<usize>,
    },
    /// `mm_page_free_batched`, which most kernels log on top of the page's `mm_page_free`.
    FreePagesAgain,
}

/// What tells one of Linux's caches from another.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct CacheId {
    /// Its name. Older kernels give none, and their caches are told apart by size alone.
    pub name: Option<String>,
    /// The size of its objects.
    pub object_bytes: usize,
    /// Their alignment, as far as Linux's padding betrays it.
    pub align_bytes: usize,
}

type Reader = fn(&Fields<'_>) -> Option<(u64, Action)>;

/// Reads one line.
pub fn parse(text: &str) -> Record {
    let event = text.match_indices(':').find_map(|(colon, _)| {
        let name = text[..colon].rsplit([' ', ':']).next()?;
        Some((reader(name)?, &text[..colon - name.len()], Fields(&text[colon + 1..])))
    });
    let Some((read, context, fields)) = event else { return remark(text) };
    let Some((key, action)) = read(&fields) else {
        return if text.contains("ptrval") { Record::HiddenPointer } else { Record::Unreadable };
    };
    let (cpu, seconds) = context::parse(context);
    Record::Event(Event { cpu, seconds, key, action })
}

fn reader(event: &str) -> Option<Reader> {
    Some(match event {
        "kmalloc" | "kmalloc_node" => |fields| alloc_object(fields, None),
        "kmem_cache_alloc" | "kmem_cache_alloc_node" => {
            |fields| alloc_object(fields, Some(fields.cache()?))
        }
        "kfree" | "kmem_cache_free" => |fields| Some((fields.pointer("ptr")?, Action::FreeObject)),
        "mm_page_alloc" => |fields| {
            Some((
                fields.frame()?,
                Action::AllocPages { order: fields.number("order")?, flags: fields.page_flags() },
            ))
        },
        "mm_page_free" | "mm_page_free_direct" => {
            |fields| Some((fields.frame()?, Action::FreePages { order: fields.number("order") }))
        }
        "mm_page_free_batched" | "mm_pagevec_free" => {
            |fields| Some((fields.frame()?, Action::FreePagesAgain))
        }
        _ => return None,
    })
}

fn alloc_object(fields: &Fields<'_>, cache: Option<CacheId>) -> Option<(u64, Action)> {
    Some((
        fields.pointer("ptr")?,
        Action::AllocObject { bytes: fields.bytes()?, cache, flags: fields.flags() },
    ))
}

fn remark(text: &str) -> Record {
    let number_after = |marker| {
        let (_, rest) = text.split_once(marker)?;
        rest.trim_start().split(|c: char| !c.is_ascii_digit()).next()?.parse::<u64>().ok()
    };
    let cpus = |marker| number_after(marker).and_then(|cpus| cpus.try_into().ok());
    let counts = regex!(r"(?:entries-written: *|latency: .* us, #)(\d+)/(\d+)").captures(text);
    if let Some((_, counts)) = counts.map(|found| found.extract()) {
        let [kept, written] = counts.map(|count| count.parse::<u64>().unwrap_or(0));
        Record::Heading { cpus: cpus("#P:"), lost: written.saturating_sub(kept) }
    } else if text.trim_start().starts_with("cpus=") {
        Record::Heading { cpus: cpus("cpus="), lost: 0 }
    } else if text.contains("[LOST ") || text.contains("EVENTS DROPPED]") {
        Record::Lost(number_after("[LOST").or(number_after("[")).unwrap_or(1))
    } else if text.contains("PERF_RECORD_LOST") {
        Record::Lost(number_after(" lost").unwrap_or(1))
    } else if text.trim_start().starts_with('#') || text.trim().is_empty() {
        Record::Blank
    } else {
        Record::Other
    }
}
