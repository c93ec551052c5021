//! A case, and the ways to declare one.

use core::fmt::{self, Write};
use core::sync::atomic::{AtomicPtr, Ordering};
use core::{any, ptr};

/// Declares this module's `CASES`: names of functions, each with any options of [`Case`] after it.
#[macro_export]
macro_rules! cases {
    ($($function:ident $(.$option:ident($($argument:expr)?))*),* $(,)?) => {
        pub const CASES: &[$crate::Case] = &[$(
            $crate::Case::new(concat!(module_path!(), "::", stringify!($function)), &$function)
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
    path: &'static str,
    function: &'static (dyn Fn() + Sync),
    expected_panic: Option<&'static str>,
    timeout_seconds: Option<u32>,
    is_alone: bool,
}

impl Case {
    /// The case is called by its `path`, less the crate's name, as under `cargo test`.
    pub const fn new(path: &'static str, function: &'static (dyn Fn() + Sync)) -> Self {
        Self { path, function, expected_panic: None, timeout_seconds: None, is_alone: false }
    }

    /// It passes only if the kernel panics, with `text` in what it prints.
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
        self.path.split_once("::").map_or(self.path, |(_, name)| name)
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
        Case::new(any::type_name::<F>(), self)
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
