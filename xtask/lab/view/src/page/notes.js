// The guest's sentence says what happened in a step. These notes say why, for someone who has not met it
// before. A note takes every fact from the step's event, or from the state that the page is showing.

const sentences = (...parts) => parts.filter(Boolean).join(" ");
const quoted = list => `“${list.name}”`;
const ofOrder = order => `order ${order} (${sizeOfOrder(order)})`;
const magazineOf = place => tables.magazines.get(cpuMagazineKey(currentStep().event.subject, place, currentStep().cpu));
const thisCpu = () => `CPU ${currentStep().cpu}`;

function slabName(frame) {
  const slab = tables.slabs.get(frame) ?? beforeStep(() => tables.slabs.get(frame));
  return slab ? `slab ${slabLetter({ frame, ...slab })}` : "the slab";
}

function stealNote({ subject: mobility, frame, order }) {
  const [lists, source] = beforeStep(() => [listsAround(frame), listOfFrame(frame)]);
  const others = lists.filter(list => list.mobility !== mobility && list.mobility !== "Offline");
  const isLargest = others.every(list => list.blocks.findLastIndex(Boolean) <= order);
  return sentences(
    `The list ${quoted(lists.find(list => list.mobility === mobility))} has no block that is large enough, so it takes one of ${ofOrder(order)} from ${quoted(source)}.`,
    isLargest && "That is the largest block on the zone's other lists.",
    order < PAGEBLOCK_ORDER && "The other free blocks of its 2 MiB pageblock go with it.",
    order < TOP_ORDER && lists.at(-1).blocks[TOP_ORDER] > 0 && "The offline blocks are larger, but they are on no list yet.");
}

function splitNote({ frame, from, to }) {
  const list = beforeStep(() => listOfFrame(frame));
  const isSmallest = !list.blocks.slice(to, from).some(Boolean), times = ["once", "twice"][from - to - 1] ?? `${from - to} times`;
  return sentences(`A block of ${ofOrder(to)} is wanted.`,
    isSmallest ? `On the list ${quoted(list)}, the smallest block that is large enough has order ${from}.`
      : `The request's own list has none that is large enough, so it borrows a block of order ${from} from ${quoted(list)}.`,
    `That block is halved ${times}. The two halves of a block are called buddies.`);
}

// What happens next to the free block of `order` that holds `frame`.
function mergeOutlook(frame, order) {
  if (order === TOP_ORDER) return "There is no larger order.";
  const [, state] = describeBuddy(frame, order), buddy = `Its buddy at ${hex(buddyOf(frame, order))} is ${state}`;
  return willMerge() ? `${buddy}, so they merge next.` : state === "free" ? `${buddy}.` : `${buddy}, so the block stays at order ${order}.`;
}

function popNote(place, { object, rounds }) {
  return `${objectName(object)} was on top of ${thisCpu()}'s ${place} magazine, which now has ${rounds}. A CPU needs no lock to use its own magazines.`;
}

function emptyNote(place) {
  const miss = magazineOf(place) ? `${thisCpu()}'s ${place} magazine is empty.` : `${thisCpu()} has no ${place} magazine.`;
  return sentences(miss, place === "remote" ? "It tries the other node's depot next."
    : magazineOf("previous")?.rounds.length ? "Its previous magazine has objects." : "It has no objects in a previous magazine either, so it tries the depot next.");
}

function fullNote(place) {
  const previous = magazineOf("previous");
  return sentences(magazineOf(place) ? `${thisCpu()}'s ${place} magazine is full.` : `${thisCpu()} has no ${place} magazine.`,
    place === "loaded" && previous?.rounds.length < previous?.capacity ? "Its previous magazine has room." : "It needs an empty magazine for the freed object.");
}

function loadEmptyNote({ is_remote }) {
  const returning = changedIn("pending").size;
  return sentences(`${thisCpu()} now has room for the freed object.`,
    !is_remote && magazineOf("previous") && "The magazine that was loaded is now the previous one.",
    returning > 0 && `No depot took the full magazine that it gave up, so ${count(returning, "object")} will go back to the slabs.`);
}

function slabTakeNote({ frame, objects }) {
  const [key] = changedIn("magazines").keys(), previous = previousOnThisCpu()?.kind, { taken, objects: all } = tables.slabs.get(frame) ?? {};
  const purpose = key ? `This refills ${thisCpu()}'s ${parseMagazineKey(key).place} magazine with ${count(objects, "object")}.`
    : previous === "cache.evacuate" ? "The slab's free objects are set aside, so that nothing new is allocated in it."
    : previous === "cache.new-slab" ? "The first object of a new slab goes straight to the caller." : "The object goes straight to the caller, without a magazine.";
  return sentences(purpose, all && `${taken} of the ${count(all, "object")} of ${slabName(frame)} ${taken === 1 ? "has" : "have"} now been taken.`);
}

function slabGiveNote({ frame }) {
  const taken = tables.slabs.get(frame)?.taken;
  return sentences(`Each object goes on the free list of ${slabName(frame)}, which it came from.`,
    taken === 0 ? "That slab is now empty, so its frames can be freed." : taken && `That slab cannot be freed until ${count(taken, "more object")} ${taken === 1 ? "has" : "have"} returned.`);
}

function mediumTakeNote(event) {
  const { bytes, free_below, headroom, free_above } = event;
  return sentences(`A medium block of ${bytesOf(bytes)}, with its header, is cut from a free block of ${bytesOf(wholeFreeBytes(event))}.`,
    free_below > 0 && `To align it, ${bytesOf(free_below)} stay free before it.`,
    headroom > 0 && `It gets ${bytesOf(headroom)} of headroom, so that it can grow without being copied.`,
    free_above > 0 && `${bytesOf(free_above)} stay free after it.`, wholeFreeBytes(event) === bytes && "Nothing is left over.");
}

function mediumGiveNote(event) {
  const { free_below, headroom, free_above } = event, whole = bytesOf(wholeFreeBytes(event));
  const joined = [free_below && `the free ${bytesOf(free_below)} before it`, headroom && `its ${bytesOf(headroom)} of headroom`,
    free_above && `the free ${bytesOf(free_above)} after it`].filter(Boolean);
  return joined.length ? `The freed block merges with ${listOf(joined)}. Together they are one free block of ${whole}.`
    : `Neither neighbour of the freed block is free, so it becomes a free block of ${whole} by itself.`;
}

function spanGrewNote({ bytes, joins_below, joins_above, free_bytes }) {
  const effect = joins_below && joins_above ? "They lie between two spans, which become one."
    : joins_below ? "They lie just above a span, which grows over them."
    : joins_above ? "They lie just below a span, which grows over them." : "They do not extend a span, so they start a new one.";
  return `Medium blocks lie in spans of pages, and the heap adds ${size(bytes)} of pages to those. ${effect} The pages are now in a free block of ${bytesOf(free_bytes)}.`;
}

function scopeClosedNote() {
  const { task } = currentStep(), [before, now] = [beforeStep(() => arenaOf(task)), arenaOf(task)];
  const spares = now.chunks.filter(isSpare).length - before.chunks.filter(isSpare).length;
  return sentences(`The pointer goes back to where it was when the scope opened, which leaves ${bytesOf(usedBytes(now))} in use.`,
    spares > 0 && `The arena keeps ${count(spares, "chunk")} that it no longer needs as ${spares === 1 ? "a spare" : "spares"}.`);
}

const NOTES = {
  "page.online": ({ frame, order }) => `The ${sizeOfOrder(order)} at ${hex(frame)} were offline: free, but without descriptors. Those are written only when the memory is first needed, so that a large machine boots quickly.`,
  "page.steal": stealNote,
  "page.split": splitNote,
  "page.take": ({ frame, order }) => `The block of ${ofOrder(order)} leaves the list ${quoted(listOfFrame(frame))}. It is in transit until it has an owner.`,
  "page.give": ({ frame, order }) => `A block of ${ofOrder(order)} is free again. ${mergeOutlook(frame, order)}`,
  "page.merge": ({ frame, order }) => `Two free buddies of ${sizeOfOrder(order)} become one block of ${sizeOfOrder(order + 1)}. ${mergeOutlook(frame, order + 1)}`,
  "page.refill": ({ order, blocks }) => `${thisCpu()} keeps what it took from the buddy as ${count(blocks, "block")} of ${ofOrder(order)}, on a list of its own. It can allocate those without the zone's lock.`,
  "page.drain": ({ order, blocks }) => `Blocks cannot merge while they are on a CPU's list. The next steps return ${count(blocks, "block")} of ${ofOrder(order)} to the buddy, where they can.`,
  "page.list-take": ({ order }) => `${thisCpu()} has a block of ${ofOrder(order)} on its own list, and takes that without the zone's lock.`,
  "page.list-give": ({ order }) => `${thisCpu()} keeps the block of ${ofOrder(order)} for a later request. It cannot merge until the list is drained.`,
  "page.allocated": ({ subject, frames }) => `${count(frames, "frame")} now ${frames === 1 ? "has" : "have"} the owner “${subject}”, whose letter on the map is ${letterOf(subject)}.`,
  "page.freed": ({ subject, frames }) => `The owner “${subject}” frees ${count(frames, "frame")}. Freed frames are in transit until they reach a CPU's list or the buddy.`,
  "page.reclaim": () => "Magazines, empty slabs and the CPUs' lists hold free memory that other requests cannot use. Reclaim asks for it back.",
  "node.other": ({ wanted, got }) => `A request tries the node that it prefers, and then the others from the nearest. This one preferred node ${wanted}, and got its memory from node ${got}.`,

  "cache.pop": event => popNote("loaded", event),
  "cache.remote-pop": event => popNote("remote", event),
  "cache.push": ({ object, rounds }) => `${objectName(object)} goes into ${thisCpu()}'s loaded magazine, which now has ${rounds}. It does not matter which CPU allocated the object.`,
  "cache.remote-push": ({ object }) => `${objectName(object)} is on node ${nodeOf(frameOf(object))}, which is not ${thisCpu()}'s. It waits in the remote magazine, so that the CPU does not hand it out as a local object.`,
  "cache.magazine-empty": () => emptyNote("loaded"),
  "cache.remote-empty": () => emptyNote("remote"),
  "cache.magazine-full": () => fullNote("loaded"),
  "cache.remote-full": () => fullNote("remote"),
  "cache.swap": () => `${thisCpu()} swaps its two magazines, so it does not need the depot, which has a lock.`,
  "cache.share": ({ rounds }) => `${thisCpu()} has been swapping its magazines back and forth. With ${count(rounds, "object")} moved across, it can both allocate and free without a swap.`,
  "cache.new-magazine": ({ rounds }) => `A magazine is itself a small object, which comes from one of the caches called magazine-N. This one can hold ${count(rounds, "object")}.`,
  "cache.load-empty": loadEmptyNote,
  "cache.depot-take": ({ rounds, node }) => `${thisCpu()} takes a magazine of ${count(rounds, "object")} from ${depotName(node)}. Through a depot, objects that one CPU has freed can reach another.`,
  "cache.depot-give": ({ rounds, node }) => `A full magazine of ${count(rounds, "object")} goes to ${depotName(node)}, where any CPU can take it.`,
  "cache.depot-empty": () => `The depot${hasNodes ? " of the node that is being tried" : ""} has no magazine with objects, so the slabs are tried next.`,
  "cache.unload": ({ cpu, rounds, node }) => `The cache is being emptied, so CPU ${cpu} gives a magazine of ${count(rounds, "object")} to ${depotName(node)} and takes none in return.`,
  "cache.unload-empty": ({ cpu }) => `The cache is being emptied, so CPU ${cpu} gives up an empty magazine.`,
  "cache.depot-trim": ({ rounds, node }) => `A magazine leaves ${depotName(node)}, and its ${count(rounds, "object")} will go back to the slabs.`,
  "cache.slab-take": slabTakeNote,
  "cache.slab-give": slabGiveNote,
  "cache.slabs-full": () => `The cache needs a new slab${hasNodes ? " on the node that is being tried" : ""}, so it asks the page allocator for frames.`,
  "cache.new-slab": ({ frame, objects }) => `The new frames become ${slabName(frame)}, which is cut into ${count(objects, "equal slot")}.`,
  "cache.slab-released": ({ frame }) => `The cache no longer needs ${slabName(frame)}, so that slab's frames go back to the page allocator.`,
  "cache.defer": ({ object }) => `A reader on another CPU may still be using ${objectName(object)}, without a lock. So it waits unchanged, in a magazine of such objects.`,
  "cache.defer-loose": ({ object }) => `No magazine could be allocated, and freeing must not need memory. So ${objectName(object)} is listed through a field that no reader uses.`,
  "cache.grace-begins": ({ objects }) => `No reader that starts from now on can find the ${count(objects, "object")}. The grace period lasts until every earlier reader has finished.`,
  "cache.grace-over": ({ objects }) => `Every reader that was running when the grace period began has finished, so ${count(objects, "object")} can be used again.`,
  "cache.evacuate": ({ frame, objects }) => `The cache could free ${slabName(frame)} if its ${count(objects, "object")} moved to other slabs.`,
  "cache.moved": event => `Only an object's owner knows what points at it. The owner of ${objectName(event.old)} was offered ${objectName(event.new)}, and has moved the object there.`,
  "cache.dropped": event => `The owner did not need ${objectName(event.old)}, so the object is freed and not moved.`,
  "cache.not-moved": event => `The owner did not move ${objectName(event.old)}, so ${objectName(event.new)}, which it was offered, is freed again.`,

  "medium.take": mediumTakeNote,
  "medium.give": mediumGiveNote,
  "medium.grew": spanGrewNote,
  "medium.shrank": ({ bytes, free_bytes }) => `A free medium block of ${bytesOf(free_bytes)} has ${size(bytes)} of whole pages. They leave its span, and go back to the page allocator.`,
  "vmalloc.mapped": ({ pages }) => `vmalloc gives ${count(pages, "frame")} consecutive virtual addresses, wherever the frames are in physical memory.`,
  "vmalloc.unmapped": ({ pages }) => `The addresses of the ${count(pages, "page")} are not reused until every CPU has flushed them from its TLB.`,
  "vmalloc.shootdown": ({ areas }) => `Every CPU flushes its TLB once, which makes the addresses of ${count(areas, "freed area")} safe to reuse.`,
  "arena.grew": ({ bytes }) => `An arena allocates by moving a pointer through a chunk. It has no room for the next allocation, so it starts to use a chunk of ${size(bytes)}.`,
  "arena.open": () => "Opening a scope only records where the pointer is.",
  "arena.alloc": ({ bytes }) => `The arena aligns its pointer and adds ${bytesOf(bytes)} to it. It keeps no record of the allocation.`,
  "arena.close": scopeClosedNote,

  "space.zeroed": ({ frame }) => `Mapping a region only reserves its addresses. The first access to this page gets it frame ${hex(frame)}, filled with zeros.`,
  "space.cloned": ({ subject, original, pages }) => `Space ${subject} has page tables of its own, which lead to the same ${count(pages, "frame")} as those of space ${original}. A shared frame is read-only.`,
  "space.copied": ({ subject, from, to }) => `A write to a shared frame faults. Space ${subject} gets the copy ${hex(to)}, and the original ${hex(from)} stays in ${spacesMapping(from)}.`,
  "space.reused": ({ subject, frame }) => `No other space maps frame ${hex(frame)}, so space ${subject} may write to it without making a copy.`,
  "space.unshared": ({ subject, frame }) => `Space ${subject} no longer maps frame ${hex(frame)}. The frame is not freed, because it is still in ${spacesMapping(frame)}.`,
  "compact.begins": ({ order, frames }) => `This block of ${sizeOfOrder(order)} would be free if its ${count(frames, "movable frame")} moved out. Compaction first allocates the block's free frames, so that no other request can.`,
  "compact.moved": ({ from, to }) => `Frame ${hex(from)} was copied to ${hex(to)}, and its owner now uses the copy.`,
  "compact.refused": ({ frame }) => `A frame moves only if its owner agrees, and the owner of ${hex(frame)} did not.`,
  "compact.ends": ({ order, is_free }) => is_free ? `Every frame has moved out, and compaction has freed the whole block of ${sizeOfOrder(order)}.`
    : "Some frames could not be moved, so compaction has freed only a part of the block.",
  "other": () => "This version of the page does not know this kind of step.",
};

const GLOSSARY = [
  ["Frame", "4 KiB of physical memory, known by its number."],
  ["Block", "1, 2, 4 … 1,024 frames in a row. A block of order n has 2ⁿ frames."],
  ["Buddy", "the other half of the block that a block was cut from. The buddy system splits blocks to allocate, and merges buddies when both are free."],
  ["Mobility", "whether a page can be moved, reclaimed or neither. Each mobility has its own free lists, and its own 2 MiB pageblocks."],
  ["Slab", "a block that is cut into equal small objects. A cache is all the slabs for one kind of object."],
  ["Magazine", "a CPU's own stack of free objects. CPUs exchange whole magazines at the cache's depot."],
  ["Object", "named here by its slab and its slot: B3 is slot 3 of the cache's slab B. Choose a cache or a slab below to keep it in view."],
  ["Arena", "one task's scratch memory. A pointer moves through its chunks, and closing a scope moves the pointer back."],
];

const recordedSteps = ({ first, last }) => last - first - 1;

// How many steps a command took, as far as that is known.
function describeStepCount(command) {
  const recorded = recordedSteps(command);
  if (command.omitted) return `${count(recorded + command.omitted, "step")}, of which the first ${number(recorded)} are shown`;
  return !command.hasSnapshot && recorded === data.maxSteps ? `at least ${count(recorded, "step")}` : count(recorded, "step");
}

function sentenceOf(step) {
  const command = data.commands[step.command];
  switch (step.kind) {
    case "boot": return "The kernel has booted";
    case "background": return "The state changed between two commands";
    case "start": return `quarry> ${command.text}`;
    case "end": return command.stopped ? `The guest stopped during this command: ${command.stopped.split("\n")[0]}`
      : command.failed ? "The command failed" : "The command has finished";
    default: return step.kind.startsWith("cache.") ? `${step.event.subject}: ${step.sentence}` : step.sentence;
  }
}

function endNote(command) {
  if (!command.hasSnapshot) {
    return sentences("The guest did not describe its state again, so the page shows the state after the last recorded step.",
      command.stopped && data.notRun.length > 0 && `The ${data.notRun.length === 1 ? "command after this one was" : `${data.notRun.length} commands after this one were`} not run.`);
  }
  return sentences("This is the state that the guest described after the command.",
    command.omitted > 0 && `It includes the effect of ${count(command.omitted, "further step")}, which did not fit in the recording.`,
    command.mismatches ? `The steps shown disagree with the guest in ${count(command.mismatches, "detail")}.` : !command.omitted && "The steps shown lead to it exactly.");
}

function noteOn(step) {
  const command = data.commands[step.command];
  switch (step.kind) {
    case "boot": return sentences("Everything here was recorded in a running guest.", data.commands.length > 0 && "Press Next or → to follow the allocators one step at a time.");
    case "background": return "The guest records steps only while a command runs. What changed since the last command is marked.";
    case "start": return command.caption || `For this command the allocators took ${describeStepCount(command)}.`;
    case "end": return endNote(command);
    default: return NOTES[step.kind](step.event);
  }
}
