//! Fragmenting memory on purpose, and undoing it.

use arrayvec::ArrayString;
use fastrand::Rng;
use quarry_mm::page::{CompactionStats, Pressure, ZoneStats};
use quarry_mm::{AllocFlags, Frame, Order, PAGE_BYTES};

use super::{Args, Command, Error, check_cancelled, spaces};
use crate::base::text::{self, Bytes};
use crate::memory::space::{Access, AddressSpace};
use crate::memory::{Hoard, caches, faults, pages, reclaim};
use crate::println;

const BLOCK: Order = Order::PAGEBLOCK;
/// `fragment` and the trial write all over memory, which an emulator's host has to back.
const MAX_MEMORY: Bytes = Bytes(8 << 30);

pub(super) const COMMANDS: &[Command] = &[
    Command {
        name: "fragment",
        usage: "[PERCENT] [--seed N]",
        about: "Fill memory with a new space's pages, then free them at random\n\
                It stops when memory is PERCENT full, which is 80 unless given.",
        run: |args| reclaim::paused(|| fragment(args)),
    },
    Command {
        name: "compact",
        usage: "[(frame NUMBER | page SPACE ADDRESS) [--order ORDER] | on | off | trial]",
        about: "Move objects and pages, so that free memory is in 2 MiB blocks\n\
                `frame` and `page` empty just the block that holds that frame or page,\n\
                which is of 2 MiB unless --order says otherwise.\n\
                `off` stops requests and the background task from compacting.\n\
                `trial` takes all the 2 MiB blocks that can be had, with it off and then on.",
        run: |args| reclaim::paused(|| compact(args)),
    },
];

fn check_size() -> Result<(), Error> {
    let is_small = Bytes::of_frames(pages().managed_frames()) <= MAX_MEMORY;
    let refusal = || Error::new(format_args!("this is limited to machines of {MAX_MEMORY}"));
    is_small.then_some(()).ok_or_else(refusal)
}

fn fragment(args: &mut Args) -> Result<(), Error> {
    let percent = if args.is_at_number() { args.number("PERCENT")? } else { 80 };
    let seed = args.accept("--seed").then(|| args.number("the seed")).transpose()?;
    args.finish()?;
    if !(1..100).contains(&percent) {
        return Err(Error::usage("PERCENT is from 1 to 99"));
    }
    check_size()?;
    let (all, space) = (pages().managed_frames(), AddressSpace::new().map_err(Error::new)?);
    let addresses = space.map(all * PAGE_BYTES).map_err(Error::new)?.step_by(PAGE_BYTES);
    let fill = |&at: &usize| check_cancelled().is_ok() && space.touch(at, Access::Write).is_ok();
    let mut left = faults::expecting_out_of_memory(|| addresses.clone().take_while(fill).count());

    // Each page has the same chance, and exactly enough of them go.
    let mut unwanted = (all * (100 - percent) / 100).saturating_sub(pages().free_frames());
    let mut rng = Rng::with_seed(seed.unwrap_or(1) as u64);
    for address in addresses.take(left) {
        if rng.usize(..left) < unwanted {
            space.discard(address..address + 1);
            unwanted -= 1;
        }
        left -= 1;
    }
    check_cancelled()?;
    let (number, kept) = (space.number(), space.mappings().count());
    spaces::hold(space)?;
    let full = percent_of(all - pages().free_frames(), all);
    println!("space {number} has {kept} scattered pages, and memory is {full} full");
    Ok(())
}

fn compact(args: &mut Args) -> Result<(), Error> {
    let word = args.next();
    let frame = match word {
        Some("frame") => Some(Frame::new(args.number("the frame's number")?)),
        Some("page") => Some(spaces::frame_of_page(args)?),
        _ => None,
    };
    let order = args.accept("--order").then(|| args.number("ORDER"));
    if frame.is_none() && (order.is_some() || word == Some("--order")) {
        return Err(Error::usage("--order is the size of the block round a `frame` or `page`"));
    }
    let order = order.transpose()?.map_or(Some(BLOCK), Order::new);
    let order = order.ok_or(Error::usage("ORDER is from 0 (one frame) to 10 (1024 frames)"))?;
    args.finish()?;
    let (before, whole) = (pages().compaction_stats(), free_in_blocks());
    match (word, frame) {
        (None, _) => {
            let packed = caches().pack().map_err(Error::new)?;
            if packed.asked() > 0 {
                println!("objects moved: {packed}");
            }
            pages().compact().map_err(Error::new)?;
        }
        (_, Some(frame)) => {
            if pages().extent_at(frame).is_none() {
                return Err(Error::new(format_args!("frame {frame} is not managed memory")));
            }
            if !pages().evacuate(frame, order).map_err(Error::new)? {
                let (size, first) = (Bytes::of(order.bytes()), frame.align_down(order));
                return Err(Error::new(format_args!(
                    "the {size} at frame {first} holds something that cannot move, or has nowhere to go"
                )));
            }
        }
        (Some(switch @ ("on" | "off")), _) => {
            set_compacting(switch == "on");
            println!("compaction is {switch}");
            return Ok(());
        }
        (Some("trial"), _) => return trial(),
        (Some(word), _) => return Err(Args::unexpected(word)),
    }
    let CompactionStats { blocks, moved, refused, .. } = pages().compaction_stats();
    let (blocks, moved) = (blocks - before.blocks, moved - before.moved);
    println!(
        "blocks emptied: {blocks}; frames moved: {moved}; refused: {}",
        refused - before.refused
    );
    if frame.is_none() {
        let (now, free) = (free_in_blocks(), Bytes::of_frames(pages().free_frames()));
        println!("free in 2 MiB blocks: {whole} before, {now} now, of {free}");
    }
    Ok(())
}

fn free_in_blocks() -> Bytes {
    let whole =
        |zone: ZoneStats| [BLOCK, Order::MAX].map(|order| zone.free_blocks(order) * order.frames());
    Bytes::of_frames(pages().zones().flat_map(whole).sum())
}

fn set_compacting(is_on: bool) {
    if is_on { pages().start_compacting() } else { pages().stop_compacting() }
}

fn trial() -> Result<(), Error> {
    check_size()?;
    let was_on = pages().is_compacting();
    pages().reclaim(Pressure::Critical).map_err(Error::new)?;
    println!("compaction  free frames  2 MiB blocks  share of free  frames moved  per block");
    for switch in ["off", "on"] {
        set_compacting(switch == "on");
        let (free, before) = (pages().free_frames(), pages().compaction_stats().moved);
        let mut hoard = Hoard::default();
        faults::expecting_out_of_memory(|| {
            while check_cancelled().is_ok()
                && let Ok(block) = pages().alloc(BLOCK, AllocFlags::KERNEL)
            {
                hoard.push(block);
            }
        });
        set_compacting(was_on);
        check_cancelled()?;
        let (blocks, share) = (hoard.frames() / BLOCK.frames(), percent_of(hoard.frames(), free));
        let moved = pages().compaction_stats().moved - before;
        let each = moved.checked_div(blocks).unwrap_or(0);
        println!("{switch:<10}{free:>13}{blocks:>14}{share:>15}{moved:>14}{each:>11}");
    }
    Ok(())
}

fn percent_of(part: usize, whole: usize) -> ArrayString<8> {
    let tenths = part * 1000 / whole.max(1);
    text::truncated(format_args!("{}.{}%", tenths / 10, tenths % 10))
}
