//! Commands for finding memory mistakes, and for making them.

use alloc::vec::Vec;

use quarry_mm::cache::debug::LeakMark;

use super::{Args, Command, Error, check_cancelled};
use crate::base::sync::IrqLock;
use crate::base::text::Bytes;
use crate::demo::bugs::{self, Bug};
use crate::memory::{caches, faults, pages};
use crate::println;

pub(super) const COMMANDS: &[Command] = &[
    Command {
        name: "bug",
        usage: "[KIND | all | unleak]",
        about: "Make a memory mistake on purpose, to see its report\n\
                `bug` alone lists the kinds. It succeeds if the mistake was caught.",
        run: bug,
    },
    Command {
        name: "leaks",
        usage: "[mark | all] [SITES]",
        about: "Memory in use by the place that allocated them, most bytes first\n\
                `leaks mark` starts the count from now, and `leaks all` ignores the mark.\n\
                It shows 10 SITES unless told. It needs slab_debug=U or G, and page_owner for pages.",
        run: leaks,
    },
    Command {
        name: "validate",
        usage: "",
        about: "Check every red zone and all poison now, like Linux's `slabinfo -v`\n\
                It fails if any is damaged. There are none without slab_debug or page_poison.",
        run: validate,
    },
];

const MAX_SITES: usize = 512;

static MARK: IrqLock<Option<LeakMark>> = IrqLock::new(None);

fn bug(args: &mut Args) -> Result<(), Error> {
    let kind = args.next();
    args.finish()?;
    match kind {
        None => list_bugs(),
        Some("all") => bugs::survivable().try_for_each(commit)?,
        Some("unleak") => println!("freed {} objects", bugs::unleak()),
        Some(kind) => {
            let found = bugs::survivable().chain(bugs::fatal()).find(|bug| bug.name == kind);
            let unknown = || Error::new(format_args!("unknown kind `{kind}`; `bug` lists them"));
            commit(found.ok_or_else(unknown)?)?;
        }
    }
    Ok(())
}

fn list_bugs() {
    let row = |bug: &Bug| println!("  {:<21} {}", bug.name, bug.about);
    println!("The kernel catches these and goes on; `bug all` makes each in turn:");
    bugs::survivable().for_each(row);
    println!("These end in a panic, with a backtrace:");
    bugs::fatal().for_each(row);
}

fn commit(bug: &Bug) -> Result<(), Error> {
    check_cancelled()?;
    println!("bug {}: {}", bug.name, bug.about);
    bug.commit()?;
    println!("bug {}: caught", bug.name);
    Ok(())
}

fn leaks(args: &mut Args) -> Result<(), Error> {
    let word = if args.is_at_number() { None } else { args.next() };
    let mark = match word {
        None => *MARK.lock(),
        Some("all") => None,
        Some("mark") => return args.finish().and_then(|()| set_mark()),
        Some(word) => return Err(Args::unexpected(word)),
    };
    let wanted = args.number_or("SITES", 10)?;
    args.finish()?;

    // The search does not count the memory that it is about to take for its results.
    let counted = mark.unwrap_or_default().until(caches().leak_mark());
    // A leak may be why there is no memory, so there is a little room on the stack as well.
    let (mut roomy, mut cramped) = (Vec::new(), [None; 16]);
    let sites = if faults::expecting_out_of_memory(|| roomy.try_reserve(MAX_SITES)).is_ok() {
        roomy.resize(MAX_SITES, None);
        &mut roomy[..]
    } else {
        &mut cramped[..]
    };
    let summary = caches().leaks(counted, sites).map_err(Error::new)?;
    if summary.tracked_caches == 0 && !summary.tracks_blocks {
        say_nothing_is_tracked();
        return Ok(());
    }
    let found = || sites.iter().flatten();
    found().take(wanted).for_each(|leak| println!("{}", leak.display_with(faults::name_task)));
    println!(
        "live since {}: objects {}, {}, call sites {}",
        if mark.is_some() { "the mark" } else { "boot" },
        summary.objects,
        Bytes::of(summary.bytes),
        found().count(),
    );
    if found().count() > wanted {
        println!("the largest {wanted} are shown; give a number to see more");
    }
    if summary.unlisted > 0 {
        println!("{} of the objects are from sites that there was no room for", summary.unlisted);
    }
    if summary.unrecorded > 0 {
        println!("there was no memory to record the owners of {} more", summary.unrecorded);
    }
    let all = caches().stats().filter(|cache| !cache.internal).count();
    let rest = match (summary.tracks_blocks, pages().is_tracking_owners()) {
        (_, true) => ", the rest of the heap, vmalloc areas and pages",
        (true, false) => ", the rest of the heap and vmalloc areas; page_owner adds pages",
        (false, false) => "; page_owner adds the rest of the heap, vmalloc areas and pages",
    };
    println!("searched {} of {all} caches{rest}", summary.tracked_caches);
    Ok(())
}

fn validate(args: &mut Args) -> Result<(), Error> {
    args.finish()?;
    match caches().validate().map_err(Error::new)? {
        0 => println!("validate: no red zone or poison is damaged"),
        damaged => return Err(Error::new(format_args!("damage was found in {damaged} places"))),
    }
    Ok(())
}

fn set_mark() -> Result<(), Error> {
    let mark = caches().leak_mark();
    *MARK.lock() = Some(mark);
    println!("marked: `leaks` now lists what is allocated from here on and not freed");
    let summary = caches().leaks(mark, &mut []).map_err(Error::new)?;
    if summary.tracked_caches == 0 && !summary.tracks_blocks {
        say_nothing_is_tracked();
    }
    Ok(())
}

fn say_nothing_is_tracked() {
    println!("No cache is tracking its objects, so no leak can be seen.");
    println!("Boot with --cmdline slab_debug=U for every cache, or slab_debug=U,NAME for one.");
}
