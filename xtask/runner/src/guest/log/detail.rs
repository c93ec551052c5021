//! What the log has shown of the guest's CPUs, and how much more of that QEMU is asked for.

use std::time::{Duration, Instant};

use super::{Exceptions, Steps, Translated};
use crate::guest::orders::Orders;
use crate::setup::Arch;

/// The guest may take exceptions faster than their allowance for this long before the log of them
/// is turned off.
const BURST: Duration = Duration::from_millis(400);
/// The log then stays off for at least this long.
const LEAST_PAUSE: Duration = Duration::from_millis(200);

/// The state that the reader of the log shares with the thread that examines the guest.
pub struct Detail {
    pub exceptions: Exceptions,
    pub translated: Translated,
    /// This is present while QEMU runs one instruction at a time.
    pub steps: Option<Steps>,
    /// Whether the guest is running. This stays `None` if QEMU was built to send its trace events elsewhere.
    pub is_running: Option<bool>,
    pub has_triple_faulted: bool,
    /// The items of `-d` that are always on.
    pub(super) fixed_items: Vec<String>,
    /// Whether `in_asm` is on until the kernel's entry point has run.
    pub(super) awaits_entry: bool,
    logs_exceptions: bool,
    /// The time between two exceptions at which logging them takes about 3% of it.
    allowance: Duration,
    /// When the exceptions so far would have ended if each had taken its allowance.
    allowed_until: Instant,
    counted: u64,
    orders: Orders,
}

impl Detail {
    pub(super) fn new(arch: Arch, translated: Translated, orders: Orders) -> Self {
        Self {
            exceptions: Exceptions::default(),
            translated,
            steps: None,
            is_running: None,
            has_triple_faulted: false,
            fixed_items: Vec::new(),
            awaits_entry: false,
            logs_exceptions: true,
            // Only on x86 does QEMU log all the registers with each exception.
            allowance: Duration::from_micros(if arch == Arch::X86_64 { 900 } else { 200 }),
            allowed_until: Instant::now(),
            counted: 0,
            orders,
        }
    }

    /// What QEMU should be logging now.
    pub(super) fn items(&self) -> String {
        let ours = [
            ("int", self.logs_exceptions),
            ("in_asm", self.awaits_entry),
            ("exec,cpu,fpu,nochain", self.steps.is_some()),
        ];
        let ours = ours.into_iter().filter_map(|(item, is_on)| is_on.then_some(item));
        let items = Vec::from_iter(self.fixed_items.iter().map(String::as_str).chain(ours));
        if items.is_empty() { "none".to_owned() } else { items.join(",") }
    }

    /// Starts or ends the log of single steps. Returns the one that has ended.
    pub fn replace_steps(&mut self, steps: Option<Steps>) -> Option<Steps> {
        let old = std::mem::replace(&mut self.steps, steps);
        self.tell_qemu();
        old
    }

    /// Turns parts of the log on or off. Returns when this should next be called, if the log is
    /// silent until then.
    pub(super) fn adjust(&mut self) -> Option<Duration> {
        let (now, before) = (Instant::now(), (self.logs_exceptions, self.awaits_entry));
        let new =
            self.exceptions.count - std::mem::replace(&mut self.counted, self.exceptions.count);
        self.allowed_until = self.allowed_until.max(now) + self.allowance * new as u32;
        let most = if self.logs_exceptions { BURST } else { BURST - LEAST_PAUSE };
        let excess = self.allowed_until.checked_duration_since(now + most);
        self.logs_exceptions = excess.is_none();
        self.awaits_entry &= self.translated.entry_offset.is_none();
        if before != (self.logs_exceptions, self.awaits_entry) {
            self.tell_qemu();
        }
        excess
    }

    fn tell_qemu(&self) {
        self.orders.human(&format!("log {}", self.items()));
    }
}
