//! Running one script in a process of its own, and naming whatever ends it.
//!
//! The child sends *notes* up a pipe: a tag, some text and a zero byte.

use std::cell::{Cell, RefCell};
use std::ffi::{c_int, c_void};
use std::fmt::{self, Arguments, Display};
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, AtomicUsize};
use std::{mem, panic, ptr};

use crate::place::Stack;
use crate::{cpus, memory, meter, shared};

/// The stack that scripts run on.
pub const STACK_BYTES: usize = 2 << 20;
/// The most lines of detail that are shown under one call.
const MAX_DETAILS: usize = 12;
/// The most lines of a story that are shown. The last ones are kept.
const MAX_STORY_LINES: usize = 60;

/// A call that runs this many basic blocks has hung. That takes about half a second.
const HANG_BLOCKS: u64 = 100_000_000;
/// The same, while a failure is being shrunk.
const HASTY_HANG_BLOCKS: u64 = 2_000_000;
/// Starting a trial takes about as long as running this many blocks.
const TRIAL_BLOCKS: u64 = 150_000;
/// Shrinking gives what it has after this many blocks, so that an answer is always prompt.
const SHRINKING_BLOCKS: u64 = 200_000_000;

/// The name of the failure that a skeleton starts with.
pub const NOT_WRITTEN: &str = "not written";

/// The most calls under way that are named.
const MAX_PLACES: usize = 4;

const CALL: u8 = b'c';
const RESULT: u8 = b'r';
const DETAIL: u8 = b'd';
const NAME: u8 = b'n';
const REASON: u8 = b'w';
const PLACE: u8 = b'l';
const PICTURE: u8 = b'p';
const INTERLEAVING: u8 = b'i';

/// How a trial is run.
#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    /// To find a failure.
    Patient,
    /// To shrink one, which takes many trials, so a hang is declared early.
    Hasty,
    /// To show one: every call is noted, and the memory is drawn.
    Telling,
}

/// Draws the memory, pointing at the physical addresses that the failure is about.
type Draw = Box<dyn Fn(Range<usize>) -> String>;

static PIPE: AtomicI32 = AtomicI32::new(-1);
static TELLING: AtomicBool = AtomicBool::new(false);
static FAILING: AtomicBool = AtomicBool::new(false);
static STACK_TOP: AtomicUsize = AtomicUsize::new(0);
static DETAILS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static DRAW: RefCell<Option<Draw>> = const { RefCell::new(None) };
    /// The blocks that all trials so far have run.
    static SPENT: &'static Cell<u64> = shared::variable(0);
}

/// How a script failed. Only [`Pace::Telling`] gives a story and a picture.
#[derive(Default)]
pub struct Failure {
    pub name: String,
    reason: String,
    story: Vec<String>,
    places: Vec<String>,
    interleaving: String,
    picture: String,
}

impl Failure {
    /// Adds a sentence to the reason.
    pub fn noting(self, sentence: &str) -> Self {
        Self { reason: format!("{}\n{sentence}", self.reason), ..self }
    }

    /// Presents this failure as the harm that `cause` does.
    pub fn caused_by(self, cause: &Self) -> Self {
        let reason =
            format!("{}\n\nHere the result is `{}`: {}", cause.reason, self.name, self.reason);
        Self { name: cause.name.clone(), reason, ..self }
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "{}", self.reason)?;
        for (depth, place) in self.places.iter().enumerate() {
            writeln!(f, "    {} {place}", if depth == 0 { "in" } else { "called from" })?;
        }
        if !self.story.is_empty() {
            writeln!(f, "\nThe shortest sequence of calls found that does it:\n")?;
        }
        let skipped = self.story.len().saturating_sub(MAX_STORY_LINES);
        if skipped > 0 {
            writeln!(f, "    ({skipped} lines come before these)")?;
        }
        self.story[skipped..].iter().try_for_each(|line| writeln!(f, "    {line}"))?;
        if !self.interleaving.is_empty() {
            return write!(f, "\n{}", self.interleaving);
        }
        if !self.picture.is_empty() {
            writeln!(f, "\nThe memory at that moment:\n")?;
        }
        self.picture
            .lines()
            .try_for_each(|line| writeln!(f, "{}", format!("    {line}").trim_end()))
    }
}

/// Makes this thread ready to run trials. Its caller's frame marks the top of their stack.
#[inline(never)]
pub fn prepare() {
    let local = 0_u8;
    STACK_TOP.store(ptr::from_ref(std::hint::black_box(&local)).addr(), Relaxed);
    memory::reserve();
}

/// The addresses of the stack that scripts run on.
#[inline]
pub fn stack() -> Range<usize> {
    let top = STACK_TOP.load(Relaxed);
    // The system keeps a little of the stack for itself, and `prepare` has a frame of its own.
    top.saturating_sub(STACK_BYTES - (64 << 10))..top + 512
}

/// Limits the work of the trials that `fails` runs. Beyond the limit, no script fails.
pub fn within_budget<C>(fails: impl Fn(&[C]) -> bool) -> impl Fn(&[C]) -> bool {
    let spent = || SPENT.with(|spent| spent.get());
    let end = spent() + SHRINKING_BLOCKS;
    move |script| spent() < end && fails(script)
}

/// Runs `script` in a child process.
pub fn run(pace: Pace, script: impl FnOnce()) -> Option<Failure> {
    SPENT.with(|spent| spent.update(|blocks| blocks + TRIAL_BLOCKS));
    let (mut reader, writer) = io::pipe().expect("a pipe");
    // SAFETY: the only other thread is waiting for this one, and holds no lock.
    let child = unsafe { libc::fork() };
    assert!(child >= 0, "cannot start a process: {}", io::Error::last_os_error());
    if child == 0 {
        PIPE.store(writer.as_raw_fd(), Relaxed);
        watch(pace);
        script();
        pass();
    }
    drop(writer);
    let (mut notes, mut status) = (Vec::new(), 0);
    reader.read_to_end(&mut notes).expect("the child's notes");
    // SAFETY: it is our child, and `status` can be written.
    unsafe { libc::waitpid(child, &mut status, 0) };
    (status != 0).then(|| read_notes(&notes))
}

fn read_notes(notes: &[u8]) -> Failure {
    let reason = "The program died without a word. Is it writing through a stray pointer?".into();
    let mut failure = Failure { name: "crash".into(), reason, ..Failure::default() };
    let mut call = 0;
    for (&tag, text) in notes.split(|&byte| byte == 0).filter_map(<[u8]>::split_first) {
        let text = String::from_utf8_lossy(text).into_owned();
        match tag {
            CALL => {
                call = failure.story.len();
                failure.story.push(text);
            }
            RESULT => failure.story[call] = format!("{:44} -> {text}", failure.story[call]),
            DETAIL => failure.story.push(format!("    {text}")),
            PLACE => failure.places.push(text),
            INTERLEAVING => failure.interleaving = text,
            NAME => failure.name = text,
            REASON => failure.reason = text,
            _ => failure.picture = text,
        }
    }
    failure
}

/// The pipe, written to without allocating, as a signal handler must.
struct Pipe;

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // SAFETY: `bytes` can be read.
        let written =
            unsafe { libc::write(PIPE.load(Relaxed), bytes.as_ptr().cast(), bytes.len()) };
        usize::try_from(written).map_err(|_| io::Error::last_os_error())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn note(tag: u8, text: impl Display) {
    if write!(Pipe, "{}{text}\0", tag as char).is_err() {
        exit(1);
    }
}

/// Ends the trial without a failure.
pub fn pass() -> ! {
    exit(0)
}

fn exit(status: c_int) -> ! {
    SPENT.with(|spent| spent.update(|blocks| blocks + meter::blocks()));
    // SAFETY: a child has nothing to clean up.
    unsafe { libc::_exit(status) }
}

pub fn is_telling() -> bool {
    TELLING.load(Relaxed)
}

/// Adds the call that is about to be made to the story.
pub fn call(text: Arguments) {
    if is_telling() {
        DETAILS.store(0, Relaxed);
        note(CALL, text);
    }
}

/// Adds what the latest call returned.
pub fn result(text: Arguments) {
    if is_telling() {
        note(RESULT, text);
    }
}

/// Adds something that happened during the latest call.
pub fn detail(text: Arguments) {
    if is_telling() {
        match DETAILS.fetch_add(1, Relaxed) {
            ..MAX_DETAILS => note(DETAIL, text),
            MAX_DETAILS => note(DETAIL, "(and more)"),
            _ => {}
        }
    }
}

/// Says how to draw the memory if this trial fails.
pub fn draw_with(draw: impl Fn(Range<usize>) -> String + 'static) {
    DRAW.set(Some(Box::new(draw)));
}

/// Adds the table of a race to the failure that is being reported.
pub fn interleaving(text: Arguments) {
    if is_telling() {
        note(INTERLEAVING, text);
    }
}

/// Ends the trial. `suspect` is the memory to point at, and may be empty.
pub fn fail(name: &str, suspect: Range<usize>, reason: Arguments) -> ! {
    // After a crash the drawing may crash too, or block. The verdict has been sent by then.
    if !FAILING.swap(true, Relaxed) {
        note(NAME, name);
        note(REASON, reason);
        // SAFETY: this only sets a timer.
        unsafe { libc::alarm(10) };
        if let Some(draw) = DRAW.take().filter(|_| is_telling()) {
            note(PICTURE, draw(suspect));
            Stack::now().places().iter().take(MAX_PLACES).for_each(|place| note(PLACE, place));
        }
    }
    exit(1)
}

/// Fails with a name, the suspect memory and a reason, unless a condition holds.
macro_rules! require {
    ($condition:expr, $name:literal, $suspect:expr, $($reason:tt)*) => {
        if !$condition {
            $crate::trial::fail($name, Clone::clone(&$suspect), format_args!($($reason)*))
        }
    };
}
pub(crate) use require;

/// Makes a named failure of every panic, crash and hang.
fn watch(pace: Pace) {
    TELLING.store(pace == Pace::Telling, Relaxed);
    meter::allow(if pace == Pace::Hasty { HASTY_HANG_BLOCKS } else { HANG_BLOCKS });
    kit::machine::ON_OPERATION.set(cpus::operate);
    kit::machine::ON_PRINT.set(|line| {
        if is_telling() && DETAILS.load(Relaxed) <= MAX_DETAILS {
            detail(format_args!("prints: {}", memory::with_physical_addresses(&line.to_string())));
        }
    });
    panic::set_hook(Box::new(|panic| {
        let place = panic.location().map(ToString::to_string).unwrap_or_default();
        match panic.payload_as_str().unwrap_or_default() {
            kit::UNWRITTEN => fail(NOT_WRITTEN, 0..0, format_args!("Your code goes at {place}.")),
            text @ kit::machine::OUT_OF_ORDER => fail("deadlock", 0..0, format_args!("{text}")),
            // Rust's own checks of pointers go on to a paragraph about undefined behaviour.
            text => fail(
                "panic",
                0..0,
                format_args!("{}", text.split("\n\nThis indicates a bug").next().unwrap_or(text)),
            ),
        }
    }));

    let stack = Vec::<u8>::with_capacity(STACK_BYTES).leak();
    let stack =
        libc::stack_t { ss_sp: stack.as_mut_ptr().cast(), ss_flags: 0, ss_size: STACK_BYTES };
    // This is for a loop in code that is not instrumented, such as inline assembly. The timer counts
    // the CPU's time, so a busy computer does not look like a hang.
    let period = libc::timeval { tv_sec: 2, tv_usec: 0 };
    let timer = libc::itimerval { it_interval: period, it_value: period };
    // SAFETY: the stack is never freed, a `sigaction` may be all zeros, and the handler has the
    // signature that `SA_SIGINFO` asks for.
    unsafe {
        libc::sigaltstack(&stack, ptr::null_mut());
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = (on_signal as *const ()).addr();
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_RESTART | libc::SA_NODEFER;
        use libc::{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGTRAP, SIGVTALRM};
        for signal in [SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGTRAP, SIGVTALRM] {
            libc::sigaction(signal, &action, ptr::null_mut());
        }
        libc::setitimer(libc::ITIMER_VIRTUAL, &timer, ptr::null_mut());
    }
}

extern "C" fn on_signal(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    static AT_LAST_TICK: AtomicU64 = AtomicU64::new(u64::MAX);
    match signal {
        libc::SIGVTALRM => {
            let now = meter::blocks();
            if AT_LAST_TICK.swap(now, Relaxed) == now && !FAILING.load(Relaxed) {
                // Shrinking would take as long again for each trial.
                SPENT.with(|spent| spent.update(|blocks| blocks + SHRINKING_BLOCKS));
                fail(
                    "hang",
                    0..0,
                    format_args!("The last call is stuck outside the lab's Rust code."),
                );
            }
        }
        // SAFETY: the system passes a valid `info`, and for these signals it has an address.
        libc::SIGSEGV | libc::SIGBUS => bad_access(unsafe { (*info).si_addr() }.addr()),
        _ => {
            let reason = "The last call aborted the program, or ran an illegal instruction.";
            fail("abort", 0..0, format_args!("{reason} (Signal {signal}.)"))
        }
    }
}

fn bad_access(address: usize) -> ! {
    let depth = STACK_TOP.load(Relaxed).wrapping_sub(address);
    require!(
        !(STACK_BYTES / 2..STACK_BYTES + (1 << 16)).contains(&depth),
        "stack overflow",
        0..0,
        "The last call used up the stack. Look for a function that calls itself without end, or a \
         huge array."
    );
    let at = memory::physical(ptr::without_provenance(address));
    require!(
        at >= memory::BYTES,
        "segfault",
        at..at + 1,
        "The last call touched address {at:#x}, in frame {}, which it has not been given.",
        at / kit::PAGE_BYTES
    );
    let advice = "Memory holds rubbish until you write it, and again once you have handed it out or given it back.";
    fail("segfault", 0..0, format_args!("The last call followed a pointer to nowhere. {advice}"))
}
