//! A case, and the ways to declare one.

use core::fmt::{self, Write};
use core::sync::atomic::{AtomicPtr, Ordering};
use core::{any, ptr};

/// Declares this module's `CASES`: names of functions, each with any options of [`Case`] after it.
#[macro_export]
macro_rules! cases {
    ($($function:ident $(.$option:ident($($argument:expr)?))*),* $(,)?) => {
        pub const CASES: &[$crate::Case] = &[$(
            $crate::Case::of_function(concat!(module_path!(), "::", stringify!($function)), &$function)
                $(.$option($($argument)?))*
        ),*];
    };
}

/// Returns from the case, which counts as skipped, unless `$condition` holds on this machine.
#[macro_export]
macro_rules! require {
    ($condition:expr, $reason:literal) => {
        if !$condition {
            return $crate::skip(&$reason);
        }
    };
}

/// A function that fails by panicking, and what the runner should know about it.
#[derive(Clone, Copy)]
pub struct Case {
    name: &'static str,
    function: &'static (dyn Fn() + Sync),
    expected_panic: Option<&'static str>,
    timeout_seconds: Option<u32>,
    is_alone: bool,
    pub(crate) claimed_bugs: u32,
}

impl Case {
    /// A case called `name`, which runs `function`.
    pub const fn new(name: &'static str, function: &'static (dyn Fn() + Sync)) -> Self {
        Self {
            name,
            function,
            expected_panic: None,
            timeout_seconds: None,
            is_alone: false,
            claimed_bugs: 0,
        }
    }

    /// A case called by its function's `path`, less the crate's name, as under `cargo test`.
    #[doc(hidden)]
    pub const fn of_function(path: &'static str, function: &'static (dyn Fn() + Sync)) -> Self {
        let (bytes, mut at) = (path.as_bytes(), 0);
        while at + 1 < bytes.len() {
            if bytes[at] == b':' && bytes[at + 1] == b':' {
                return Self::new(path.split_at(at + 2).1, function);
            }
            at += 1;
        }
        Self::new(path, function)
    }

    /// It provokes up to `count` of quarry-mm's `memory bug:` reports, which would fail any other case.
    pub const fn claims_memory_bugs(self, count: u32) -> Self {
        Self { claimed_bugs: count, ..self }
    }

    /// It passes only if the kernel panics, with `text` in the panic's message.
    pub const fn should_panic(self, text: &'static str) -> Self {
        Self { expected_panic: Some(text), ..self }
    }

    /// Replaces the runner's time limit.
    pub const fn timeout(self, seconds: u32) -> Self {
        Self { timeout_seconds: Some(seconds), ..self }
    }

    /// It gets a boot to itself.
    pub const fn alone(self) -> Self {
        Self { is_alone: true, ..self }
    }

    /// What the runner calls it.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// Calls the function.
    pub fn call(self) {
        (self.function)();
    }

    /// In the protocol a name is one word.
    fn word(&self) -> impl Iterator<Item = char> {
        self.name().chars().map(|c| if c.is_whitespace() { '_' } else { c })
    }

    pub(crate) fn is_called(&self, word: &str) -> bool {
        self.word().eq(word.chars())
    }

    pub(crate) fn announcement(self) -> impl fmt::Display {
        Announcement(self)
    }
}

struct Announcement(Case);

impl fmt::Display for Announcement {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self(case) = self;
        f.write_str("case ")?;
        case.word().try_for_each(|c| f.write_char(c))?;
        if let Some(seconds) = case.timeout_seconds {
            write!(f, " timeout={seconds}")?;
        }
        if case.is_alone {
            f.write_str(" alone")?;
        }
        // A second line would not be part of the announcement.
        let first_line = |text: &'static str| text.lines().next().unwrap_or_default();
        case.expected_panic.map_or(Ok(()), |text| write!(f, " should-panic={}", first_line(text)))
    }
}

/// Something that `#[test_case]` can mark: a plain function, or a [`Case`] with options.
pub trait Test: Sync {
    /// What to run.
    fn case(&'static self) -> Case;
}

impl Test for Case {
    fn case(&self) -> Case {
        *self
    }
}

impl<F: Fn() + Sync> Test for F {
    fn case(&'static self) -> Case {
        Case::of_function(any::type_name::<F>(), self)
    }
}

static SKIP_REASON: AtomicPtr<&str> = AtomicPtr::new(ptr::null_mut());

/// For [`require!`].
pub fn skip(reason: &'static &'static str) {
    SKIP_REASON.store(ptr::from_ref(reason).cast_mut(), Ordering::Release);
}

/// A load and a store, since some CPUs cannot swap. The case has ended, so nothing races.
pub(crate) fn take_skip_reason() -> Option<&'static str> {
    let reason = SKIP_REASON.load(Ordering::Acquire);
    SKIP_REASON.store(ptr::null_mut(), Ordering::Relaxed);
    // SAFETY: it is null, or came from a `'static` reference in `skip`.
    unsafe { reason.as_ref() }.copied()
}
