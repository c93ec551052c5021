// The guest says what happened. These notes say why, for someone who has not met it before.

const blockSize = order => sizeOfFrames(2 ** order);

const NOTES = {
  "page.online": () => "Memory gets its bookkeeping 4 MiB at a time, when first needed. That is why a huge machine boots as fast as a small one.",
  "page.steal": () => "Long-lived and short-lived pages have separate free lists. This kind had no block large enough, so it takes the largest one of another kind.",
  "page.split": ([, from, to]) => `A block of ${blockSize(to)} (order ${to}) is wanted, but the smallest one on the free lists that can hold it is ${blockSize(from)}. So that block is halved ${["once", "twice"][from - to - 1] ?? `${from - to} times`}. The two halves of a block are called buddies.`,
  "page.take": () => "A block of the right order is taken off the free lists.",
  "page.give": () => "A returning block looks at its buddy, the other half of the block it was cut from. If that is free and whole, they merge.",
  "page.merge": ([, order]) => `Both ${blockSize(order)} halves are free, so they become one block of ${blockSize(order + 1)}. `
    + (order + 1 < TOP_ORDER ? "That block now looks at its own buddy." : "There is no larger order."),
  "page.refill": () => "Each CPU keeps small blocks of its own. It takes a large block and cuts it into a batch of them, so most requests need no lock and no split.",
  "page.drain": () => "Blocks on a CPU's list cannot merge. Back in the buddy, they can.",
  "page.list-take": () => "Small blocks come from the CPU's own list, without a lock and without a split.",
  "page.list-give": () => "A small block stays with the CPU for its next request. It will not merge until the list is drained.",
  "page.allocated": () => "The frames now have an owner, whose letter marks them on the map.",
  "page.freed": () => "The owner lets go. Small blocks usually go to this CPU's list, and the rest to the buddy.",
  "page.reclaim": () => "Magazines, empty slabs and the CPUs' lists all hold free memory that only they can use. Now they return it.",
  "cache.pop": () => "The fast path: take the top object of this CPU's loaded magazine. No lock is needed.",
  "cache.push": () => "The fast path: a freed object goes on top of this CPU's loaded magazine, whichever CPU allocated it.",
  "cache.magazine-empty": () => "The fast path has nothing to give. Next come the previous magazine, the depot, and last the slabs.",
  "cache.magazine-full": () => "The loaded magazine is full, or this CPU has none yet. It needs one with room.",
  "cache.remote-pop": () => "The object must come from another node, so it comes from this CPU's remote magazine.",
  "cache.remote-push": () => "The object is on another node. It waits in the remote magazine, so that this CPU does not hand it out as a local one.",
  "cache.remote-empty": () => "The remote magazine has no object. Next come the other node's depot and its slabs.",
  "cache.remote-full": () => "The remote magazine is full, or this CPU has none yet. A full one goes back to its objects' node.",
  "cache.swap": () => "A CPU has two magazines, so that it can turn to the other before it needs the shared depot.",
  "cache.share": () => "This CPU keeps running from one magazine into the other. With both partly full, it can allocate and free without swapping.",
  "cache.depot-take": () => "The depot hands over a whole magazine. This is how objects freed on one CPU reach another.",
  "cache.depot-give": () => "A full magazine goes to the depot, where any CPU can take it.",
  "cache.depot-empty": () => "No CPU has left a full magazine, so objects must come from the slabs.",
  "cache.unload": () => "The cache is being drained, so each CPU hands in its magazines.",
  "cache.unload-empty": () => "An empty magazine is handed in too. The CPU then has none, until it next uses this cache.",
  "cache.depot-trim": () => "Objects that nobody is using go back to their slabs.",
  "cache.new-magazine": () => "A magazine is itself a small object. It comes from one of the allocator's own pools, named magazine-N.",
  "cache.slab-take": () => "A slab is a run of frames cut into equal objects. The fullest slab with room is used first, so that the others can empty.",
  "cache.slab-give": () => "Each object becomes a hole in the slab it was cut from, and the head of its free list. Once all are back, its frames can be freed.",
  "cache.slabs-full": () => "The cache needs a new slab, so it asks the page allocator for frames.",
  "cache.new-slab": () => "The new frames are cut into objects of this cache's size.",
  "cache.slab-released": () => "No object of this slab is out, so its frames go back to the page allocator.",
  "cache.defer": () => "A reader on another CPU may still be looking at this object, without a lock. So it waits, untouched, in a magazine of such objects.",
  "cache.defer-loose": () => "Freeing never needs memory. With no magazine to be had, the object is listed by a link that no reader looks at.",
  "cache.grace-begins": () => "A reader that starts from now on cannot find these objects. The period lasts until those that had started have finished.",
  "cache.grace-over": () => "Every CPU has been outside a reader since the period began, so these objects can be used again.",
  "cache.evacuate": () => "A few objects keep this whole slab. Its holes are taken first, so that nothing new moves in.",
  "cache.moved": () => "Only an object's owner knows what points at it. It was offered a slot in a fuller slab, and has moved there.",
  "cache.dropped": () => "The owner did not need the object, and let go of it in place of moving it.",
  "cache.not-moved": () => "An owner may always decline. The slot that it was offered goes back.",
  "node.other": () => "A request tries its own node first, and then the others from the nearest.",
  "space.zeroed": () => "Mapping only reserved the address. The first access faults, and the fault supplies a frame of zeros.",
  "space.cloned": () => "The clone has page tables of its own, but the same frames. Neither space may write to them now.",
  "space.copied": () => "A write to a shared frame faults. The writer gets a copy, and the others keep the original.",
  "space.reused": () => "The others have all taken copies or gone, so this space may simply write again.",
  "compact.vacating": () => "Nothing in this block is fixed. Compaction takes its free frames, so that nobody moves in, and then moves the rest out.",
  "compact.moved": () => "The frame was copied into a hole elsewhere, and every page table that led to it now leads to the copy.",
  "compact.refused": () => "A frame moves only if its owner agrees. Without this one, the block cannot be made whole.",
  "compact.vacated": () => "Compaction has freed all that it held here. If nothing was left behind, the pieces have merged into one block.",
  "vmalloc.mapped": () => "Scattered frames now appear side by side in virtual memory, above an unmapped guard page.",
  "vmalloc.unmapped": () => "The addresses stay out of use until every CPU has forgotten their translations.",
  "vmalloc.shootdown": () => "Every CPU forgets its old translations, once for a whole batch of freed areas.",
  "medium.take": () => "A request too large for a size class is cut from a free block in a span of pages. What is left over stays free.",
  "medium.give": () => "A freed medium block merges with a free neighbour on either side.",
  "arena.alloc": () => "The whole of an arena's allocation: round the pointer up, and add the size. Nothing records where it was.",
  "arena.open": () => "A scope is only a note of where the pointer stands.",
  "arena.close": () => "Everything allocated in the scope is freed at once. Chunks that it no longer needs wait as spares.",
  "arena.grew": () => "An arena allocates by moving a pointer through a chunk. It needs another chunk only when it has no room left.",
};

const GLOSSARY = [
  ["Frame", "4 KiB of physical memory, known by its number."],
  ["Block", "1, 2, 4 … 1,024 frames in a row. A block of order n has 2ⁿ."],
  ["Buddy", "the other half of the block that a block was cut from. The buddy system splits blocks to allocate, and merges buddies when both are free."],
  ["Slab", "a block cut into equal small objects. A cache is all the slabs for one kind of object."],
  ["Magazine", "a CPU's own stack of free objects. CPUs trade whole magazines at the cache's depot."],
  ["Object", "named here by its slab and its slot: B3 is slot 3 of the cache's slab B. Choose a cache or a slab below to see it at any step."],
  ["Arena", "one task's scratch memory. A pointer moves through its chunks, and a scope puts the pointer back."],
];

function sentenceOf(step) {
  const command = data.commands[step.command];
  switch (step.kind) {
    case "boot": return "The kernel has booted";
    case "start": return `quarry> ${command.text}`;
    case "done": return command.failed ? "The command failed" : "The command has finished";
    default: return step.kind.startsWith("cache.") ? `${step.subject}: ${step.sentence}` : step.sentence;
  }
}

function noteOn(step) {
  const command = data.commands[step.command];
  switch (step.kind) {
    case "boot":
      return "Everything here was recorded in a running guest. "
        + (data.commands.length ? "Press → to follow the allocators one step at a time." : "");
    case "start":
      return (command.caption || `The allocators took ${count(command.last - command.first - 1 + command.omitted, "step")} for this command.`)
        + (step.changes.length ? " (What is marked changed in the background, since the last command.)" : "");
    case "done":
      if (command.omitted) return `${count(command.omitted, "further step")} did not fit in the recording. This is the guest's state after all of them.`;
      return command.mismatches
        ? `This is the guest's own account of its state. The steps shown do not explain ${count(command.mismatches, "detail")} of it.`
        : "This is the guest's own account of its state, and the steps shown add up to it.";
    default: return NOTES[step.kind]?.(step.numbers) ?? "";
  }
}
