//! Mapping, touching and cloning by hand.

use core::fmt;

use arrayvec::ArrayVec;
use quarry_mm::{Frame, PAGE_BYTES};

use super::{Args, Command, Error, check_cancelled};
use crate::base::layout::SPACE_ADDRESSES;
use crate::base::sync::IrqLock;
use crate::base::text::Bytes;
use crate::memory::space::{self, Access, AddressSpace, Detached, Mapping, SpaceError};
use crate::println;
use crate::task::{self, CopyError};

const MAX_HELD: usize = 32;
const MAX_LISTED: usize = 16;
const WORD: usize = size_of::<usize>();

pub(super) const COMMANDS: &[Command] = &[
    Command {
        name: "map",
        usage: "BYTES [--space SPACE]",
        about: "Add a region to a new address space, or to the one given",
        run: map,
    },
    Command {
        name: "touch",
        usage: "SPACE ADDRESS [PAGES] [--write VALUE] [--task]",
        about: "Read or write a word in a space, and the same word of the pages after it\n\
                ADDRESS may be an offset from the space's first address: 0, 4K, 8K.\n\
                --task gives the space to a new task, which touches it and ends.",
        run: touch,
    },
    Command {
        name: "clone",
        usage: "SPACE",
        about: "Make a second space that shares the first one's frames until either writes",
        run: clone,
    },
    Command {
        name: "unmap",
        usage: "SPACE [ADDRESS] | all",
        about: "Remove the region at ADDRESS, or else the whole space",
        run: unmap,
    },
    Command {
        name: "spaces",
        usage: "[SPACE]",
        about: "List the address spaces, or one's regions and pages",
        run: spaces,
    },
];

/// The spaces that were made by hand. One is taken out while a command uses it.
static HELD: IrqLock<ArrayVec<Detached, MAX_HELD>> = IrqLock::new(ArrayVec::new_const());

/// Keeps `space` for later commands.
pub(super) fn hold(space: AddressSpace) -> Result<(), Error> {
    let space = space.detach();
    let outcome = HELD.lock().try_push(space);
    outcome.map_err(|_| Error::new(format_args!("the shell holds {MAX_HELD} spaces already")))
}

fn take(number: usize) -> Result<AddressSpace, Error> {
    let mut held = HELD.lock();
    let place = held.iter().position(|space| space.number() == number);
    place
        .map(|place| held.remove(place).attach())
        .ok_or_else(|| Error::new(format_args!("the shell has no space {number}; `map` makes one")))
}

fn with<R>(
    number: usize,
    work: impl FnOnce(&AddressSpace) -> Result<R, SpaceError>,
) -> Result<R, Error> {
    let space = take(number)?;
    let outcome = work(&space).map_err(Error::new);
    hold(space).and(outcome)
}

fn address(args: &mut Args) -> Result<usize, Error> {
    let given = args.number("ADDRESS")?;
    Ok(if given < SPACE_ADDRESSES.start { SPACE_ADDRESSES.start + given } else { given })
}

/// Reads a space and an address, and finds the frame there.
pub(super) fn frame_of_page(args: &mut Args) -> Result<Frame, Error> {
    let (number, address) = (args.number("SPACE")?, address(args)?);
    let page = with(number, |space| Ok(space.mapping_at(address)))?;
    page.map(|page| page.frame).ok_or(Error::new("that page has no frame; `touch` gives it one"))
}

pub(super) fn describe(page: Mapping) -> impl fmt::Display {
    let Mapping { space, address, frame, access, sharers, .. } = page;
    fmt::from_fn(move |f| {
        write!(f, "{address:#x} of space {space} is frame {frame}, ")?;
        match (access, sharers) {
            (Access::Write, _) => f.write_str("writable"),
            (_, 1) => f.write_str("read-only until it is next written"),
            _ => write!(f, "read-only and shared by {sharers}"),
        }
    })
}

fn map(args: &mut Args) -> Result<(), Error> {
    let bytes = args.number("BYTES")?;
    let chosen = args.accept("--space").then(|| args.number("SPACE")).transpose()?;
    args.finish()?;
    let (number, region) = match chosen {
        Some(number) => (number, with(number, |space| space.map(bytes))?),
        None => {
            let space = AddressSpace::new().map_err(Error::new)?;
            let mapped = (space.number(), space.map(bytes).map_err(Error::new)?);
            hold(space).map(|()| mapped)?
        }
    };
    println!("space {number}: mapped {} at {:#x}", Bytes::of(region.len()), region.start);
    Ok(())
}

fn touch(args: &mut Args) -> Result<(), Error> {
    let (number, first) = (args.number("SPACE")?, address(args)?);
    let pages = if args.is_at_number() { args.number("PAGES")? } else { 1 };
    let (mut value, mut in_task) = (None, false);
    while let Some(word) = args.next() {
        match word {
            "--write" => value = Some(args.number("VALUE")?),
            "--task" => in_task = true,
            _ => return Err(Args::unexpected(word)),
        }
    }
    if pages == 0 || !first.is_multiple_of(WORD) {
        return Err(Error::usage("ADDRESS is a multiple of 8, and PAGES is at least 1"));
    }
    let last = first.saturating_add((pages - 1).saturating_mul(PAGE_BYTES));
    let holds_both = |region: core::ops::Range<usize>| region.start <= first && last < region.end;
    if !with(number, |space| Ok(space.regions().any(holds_both)))? {
        let size = Bytes((last - first).saturating_add(WORD) as u64);
        return Err(Error::new(format_args!(
            "no region of space {number} has {size} at {first:#x}"
        )));
    }
    let addresses = (first..=last).step_by(PAGE_BYTES);
    if in_task {
        return touch_in_task(number, addresses, value);
    }
    let outer = task::replace_space(Some(take(number)?));
    let outcome = addresses.into_iter().try_for_each(|address| {
        check_cancelled()?;
        let word = touch_word(address, value).map_err(Error::new)?;
        if pages <= MAX_LISTED {
            println!("space {number}: {address:#x} holds {word}");
        }
        Ok(())
    });
    task::replace_space(outer).map_or(Ok(()), hold).and(outcome)?;
    if pages > MAX_LISTED {
        println!("space {number}: touched {pages} pages");
    }
    Ok(())
}

/// Writes `value` to the word at `address`, or reads the word if there is none. Returns the word.
fn touch_word(address: usize, value: Option<usize>) -> Result<usize, CopyError> {
    let mut word = value.unwrap_or(0).to_ne_bytes();
    match value {
        Some(_) => task::copy_to_space(address, &word)?,
        None => task::copy_from_space(address, &mut word)?,
    }
    Ok(usize::from_ne_bytes(word))
}

fn touch_in_task(
    number: usize,
    addresses: impl Iterator<Item = usize> + Send + 'static,
    value: Option<usize>,
) -> Result<(), Error> {
    // The task fetches the space itself, so that the shell still has it if there can be no task.
    let toucher = task::spawn("toucher", move || {
        task::replace_space(Some(take(number)?));
        let mut wanted = addresses.take_while(|_| check_cancelled().is_ok());
        Ok(wanted.try_for_each(|address| touch_word(address, value).map(drop)))
    });
    let outcome = toucher.map_err(Error::new)?.join();
    match outcome.ok_or(Error::new("the task was ended"))?? {
        Ok(()) => println!("the task finished, and space {number} was freed with it"),
        Err(error) => println!("the task returned `{error}`, and space {number} was freed with it"),
    }
    check_cancelled()
}

fn clone(args: &mut Args) -> Result<(), Error> {
    let number = args.number("SPACE")?;
    args.finish()?;
    let clone = with(number, AddressSpace::try_clone)?;
    let new = clone.number();
    hold(clone).map(|()| println!("space {new} is a clone of space {number}"))
}

fn unmap(args: &mut Args) -> Result<(), Error> {
    if args.accept("all") {
        args.finish()?;
        let all = HELD.lock().take();
        println!("spaces freed: {}", all.into_iter().count());
        return Ok(());
    }
    let number = args.number("SPACE")?;
    let address = (!args.rest().is_empty()).then(|| address(args)).transpose()?;
    args.finish()?;
    match address {
        Some(address) => {
            let region = with(number, |space| space.unmap(address))?;
            println!("space {number}: unmapped {} at {:#x}", Bytes::of(region.len()), region.start);
        }
        None => take(number).map(drop).map(|()| println!("space {number} is freed"))?,
    }
    Ok(())
}

fn spaces(args: &mut Args) -> Result<(), Error> {
    if args.rest().is_empty() {
        println!("space     pages    tables  owner");
        for it in space::list() {
            let is_held = HELD.lock().iter().any(|space| space.number() == it.number);
            let owner = if is_held { "the shell" } else { "a task" };
            println!("{:>5}{:>10}{:>10}  {owner}", it.number, it.pages, it.tables);
        }
        return Ok(());
    }
    let number = args.number("SPACE")?;
    args.finish()?;
    with(number, |space| {
        for region in space.regions() {
            println!("region of {} at {:#x}", Bytes::of(region.len()), region.start);
        }
        let mut pages = space.mappings();
        pages.by_ref().take(MAX_LISTED).for_each(|page| println!("{}", describe(page)));
        if let more @ 1.. = pages.count() {
            println!("and {more} more pages");
        }
        Ok(())
    })
}
