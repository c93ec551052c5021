// Comparing the pictures and the notes with the events, with the tables and with what the shell printed.

const numbersIn = words => (words.match(/\d[\d,]*/g) ?? []).map(digits => Number(digits.replaceAll(",", "")));

// Every kind of step has a sentence and a whole note, shows its change, and makes a page of bounded size.
function checkEveryKind() {
  const state = () => JSON.stringify(Object.values(tables).map(table => [...table].map(row => JSON.stringify(row)).sort()));
  const atBoot = state();
  checkEqual(data.commands.flatMap(command => command.unexplained), [], "what the replay does not explain");
  check(!data.steps.some(step => step.kind === "background"), "something changed between two commands");
  for (const index of stepsOfEachKind()) {
    show(index);
    const step = currentStep();
    check(text("sentence").includes(step.sentence ?? "") && text("note"), "the step is not explained");
    const isVisible = step.event && step.changes.some(([table]) => !["caches", "pageblocks"].includes(table));
    check(!isVisible || document.querySelector("main .changed, #map .lit, .moved"), "the change is not highlighted");
    check(!/undefined|NaN|null|\[object/.test(document.querySelector("main").innerText), "a value is missing");
    check(all("*").length < 8000, "the page is too large");
    check(!document.querySelector("img, iframe, a") && !window.injected, "a name has become markup");
  }
  for (moveTo(0); position < data.steps.length - 1;) {
    moveTo(position + 1);
    const note = noteOn(currentStep());
    check(!/undefined|NaN|null|false|\?|no space/.test(note), `a value is missing from “${note}”`);
  }
  show(0);
  check(state() === atBoot, "going back does not undo everything");
}

// The table of free lists as the reader sees it: for each row's name, the counts before the step.
const listsBeforeStep = () => new Map(all("#lists tr").slice(1).map(({ cells: [name, ...cells] }) =>
  [name.textContent, cells.map(cell => parseInt(cell.textContent, 10) || 0)]));

// A note that calls a block the largest agrees with the table beneath it.
function checkSteals() {
  for (const index of stepsOf("page.steal").slice(0, 10)) {
    show(index);
    const { order } = currentStep().event, lists = listsBeforeStep();
    const [wanted, source] = [...text("note").matchAll(/“(.*?)”/g)].map(match => match[1]), zone = source.replace(/\w+$/, "");
    const others = [...lists].filter(([name]) => name.startsWith(zone) && name !== wanted && !name.endsWith("offline"));
    check(lists.get(source)[order] > 0 && text("note").includes("the largest"), "the block was not on the list that the note names");
    checkEqual(Math.max(...others.map(([, blocks]) => blocks.findLastIndex(Boolean))), order, "the largest order on the other lists");
  }
}

// A note that calls a block the smallest agrees with the table beneath it.
function checkSplits() {
  for (const index of stepsOf("page.split").slice(0, 20)) {
    show(index);
    const { from, to } = currentStep().event, blocks = listsBeforeStep().get(text("note").match(/“(.*?)”/)[1]);
    check(blocks[from] > 0, "the block was not on the list that the note names");
    checkEqual(text("note").includes("the smallest"), blocks.findIndex((free, order) => free && order >= to) === from, "whether it is the smallest");
    checkEqual(all("#lists .changed").length, from - to + 1, "the counts that the split changes");
    if (!currentEvacuation()) checkEqual(all("#closeup .level").length, from - to + 1, "the rows of the split's picture");
  }
}

// A note promises a merge exactly if the buddy is free, and then the next step makes that merge.
function checkMerges() {
  for (const index of stepsOf("page.give|page.merge").filter(index => data.steps[index + 1].event)) {
    moveTo(index);
    const note = noteOn(currentStep());
    checkEqual(note.includes("merge next"), note.includes(" is free, so"), `whether “${note}” promises a merge`);
    check(!note.includes("is free."), `a free buddy does not merge in “${note}”`);
  }
  show(stepsOf("page.merge").find(index => !evacuations.some(it => it.first <= index && index <= it.last)));
  check(text("closeup").includes("merged, and free"), "a merge has no picture");
}

// The free lists that the page works out are those that the guest's `buddyinfo` printed.
function checkBuddyinfo() {
  const { last, output } = commandCalled("buddyinfo");
  show(last);
  check(output.length >= Math.max(data.zones.length, NODES.length), "a zone is missing");
  for (const line of output) {
    const [, node, , zone, ...blocks] = line.trim().split(/\s+/);
    const lists = freeLists().filter(list => list.zone === zone && list.node === parseInt(node, 10));
    check(lists.every(list => list.blocks.every(free => free >= 0)), "a count is negative");
    checkEqual(ORDERS.map(order => lists.reduce((sum, list) => sum + list.blocks[order], 0)), blocks.map(Number), zone);
  }
  for (const name of tables.caches.keys()) check(document.body.innerText.includes(name), `${name} is not shown`);
}

// For each bar of the close-up, its parts from left to right, as [style, bytes]. It checks their widths too.
function barsInCloseup() {
  return all("#closeup .bar-picture").map(picture => {
    const sizes = [...picture.querySelectorAll(".key > span")].map(entry => numbersIn(entry.textContent)[0]);
    const bar = picture.querySelector(".bar"), total = sizes.reduce((sum, bytes) => sum + bytes, 0);
    return [...bar.children].map((node, index) => {
      check(Math.abs(box(node).width - bar.clientWidth * sizes[index] / total) < 2 * sizes.length, "a part's width is not its share");
      return [node.classList[0], sizes[index]];
    });
  });
}

// Each bar has the parts that its event gives. Allocations 16 to 21 are medium blocks that lie in a row.
function checkMediumBlocks() {
  for (const index of stepsOf("medium.take|medium.give")) {
    show(index);
    const { kind, event: { bytes, free_below, free_above } } = currentStep(), whole = numbersIn(text("sentence")).at(-1);
    const apart = [["free", free_below], ["heap", bytes], ["free", free_above]].filter(([, size]) => size), together = [["free", whole]];
    checkEqual(barsInCloseup(), kind === "medium.take" ? [together, apart] : [apart, together], "the bars");
    checkEqual(text("note").includes("merge"), kind === "medium.give" && whole > bytes, "whether the note speaks of a merge");
  }
  const free = blocks => ["free", blocks * 75024], used = ["heap", 75024];
  for (const [words, before, sides] of [
    ["free 17", [used], []], ["free 18", [free(1), used], ["before it"]], ["free 16", [used, free(2)], ["after it"]],
    ["free 19", [free(3), used, free(1)], ["before it", "after it"]],
  ]) {
    show(stepsOf("medium.give", commandCalled(words))[0]);
    checkEqual(barsInCloseup()[0], before, "the block and its neighbours");
    checkEqual(["before it", "after it"].filter(side => text("note").includes(side)), sides, "the neighbours in the note");
  }

  const notes = stepsOf("medium.grew").map(index => (show(index), text("note")));
  check(notes[0].includes("start a new one") && notes.some(note => note.includes("grows")), "nothing says that a span grew");
  show(stepsOf("medium.shrank")[0]);
  check(barsInCloseup()[1].some(([style, bytes]) => style === "heap" && bytes === currentStep().event.bytes), "the pages that are given back");
}

// Each scope has a mark, and the bytes in use are those that the shell printed.
function checkScopes(command) {
  const printed = command.output.filter(line => line.includes("bytes in use")).map(line => numbersIn(line)[0]);
  let open = 0;
  for (const index of stepsOf("arena.(open|alloc|close)", command)) {
    show(index);
    const { kind, event } = currentStep();
    open += { "arena.open": 1, "arena.close": -1 }[kind] ?? 0;
    const chunks = all("#closeup .bar-picture");
    checkEqual(all(".mark.scope").map(mark => numbersIn(mark.textContent)[0]), range(chunks.length && open).map(depth => depth + 1), "the scopes' marks");
    checkEqual(all(".pointer").map(pointer => chunks.indexOf(pointer.parentNode)), chunks.length ? [chunks.length - 1] : [], "the pointer's chunk");
    const drawn = barsInCloseup().flat().filter(([style]) => style.startsWith("depth")).reduce((sum, [, bytes]) => sum + bytes, 0);
    if (kind === "arena.alloc") check(text("closeup").includes(`${bytesOf(event.bytes)} just allocated`), "the allocation is not drawn");
    else checkEqual(drawn, printed.shift(), "the bytes in use");
  }
}

function checkCacheOfTheTour() {
  const inDemo = (kind, words) => stepsOf(kind, commandCalled(words)).filter(index => data.steps[index].event.subject === "demo");
  const names = selector => all(`#closeup ${selector}`).map(node => node.firstChild?.textContent);
  show(inDemo("cache.magazine-empty", "alloc 200 --cache demo")[0]);
  check(!all("#closeup .magazine").length && text("note").includes("has no loaded magazine"), "a new cache has a magazine");
  show(inDemo("cache.new-magazine", "alloc 200 --cache demo")[0]);
  checkEqual([all("#closeup .magazine").length, all("#closeup .room").length], [1, 5], "the new magazine and its room");
  for (const index of inDemo("cache.pop", "alloc 200 3 --cache demo")) {
    show(index);
    const address = Number(BigInt(text("sentence").match(/0x\w+/)[0]) & 0xffff_ffffn);
    checkEqual(all("#closeup .row .used.moved").map(node => Number(node.dataset.object)), [address], "the object that was popped");
    check(view.cursor === frameOf(address) && document.querySelector("#map .cursor.lit.slab"), "the map does not show its slab");
  }
  show(inDemo("cache.depot-give", "free 2-13 --cpu last")[0]);
  checkEqual([names(".magazine .in-depot.moved").length, names(".slots .in-depot").length], [5, 5], "the objects that reach the depot");
  inDemo("cache.depot-take", "alloc 200 4 --cache demo");

  // After `shrink` the slab has a free list, and the refill takes objects in its order. The first ends up on top.
  const [refill] = inDemo("cache.slab-take", "alloc 200 2 --cache demo");
  show(refill - 1);
  const listed = names(".slots .listed").length, list = all(".slab-picture code")[0].textContent.split(" → ");
  check(listed > 3 && names(".slots .used").length === 1 && names(".slots .chip").length === 20, "the slab's slots");
  show(refill);
  checkEqual(names(".magazine .moved"), list.slice(0, 3).reverse(), "the refill");
  checkEqual(names(".slots .listed").length, listed - 3, "the free list after the refill");
}

// Each magazine that a step names is drawn with as many objects as the step says.
function checkMagazineCounts() {
  for (const index of stepsOf("cache.remote-push").slice(0, 8).concat(stepsOf("cache.remote-pop").slice(0, 4))) {
    show(index);
    const row = all("#closeup .row").find(it => it.textContent.includes("◀"));
    checkEqual(row.lastChild.querySelectorAll(".on-cpu").length, currentStep().event.rounds, "the objects in the remote magazine");
  }
}

function checkSixSpaces() {
  show(stepsOf("space.cloned")[4]);
  checkEqual(all("#closeup .frame").map(node => numbersIn(node.lastChild.textContent)), range(4).map(() => [1, 2, 3, 4, 5, 6]), "the spaces of each frame");
  show(stepsOf("space.unshared", commandCalled("unmap 3"))[0]);
  checkEqual(numbersIn(all("#closeup .frame.moved")[0].lastChild.textContent), [1, 2, 4, 5], "the spaces that are left");

  const { last, output } = commandCalled("spaces 6");
  show(last);
  const pages = output.map(line => line.match(/^(0x\w+) of space (\d+) is frame (0x\w+)/)?.slice(1).map(Number)).filter(Boolean);
  check(pages.length && pages.every(([address, space, frame]) => pageTables().get(space).get(address) === frame), "a space's frames");
}

function checkLongCommand(words, total) {
  show(commandCalled(words).first);
  for (const node of [byId("note"), document.querySelector("#timeline [aria-current] .quiet")]) {
    checkEqual(numbersIn(node.textContent), [total, 5000], "the steps taken and shown");
  }
}

// The page of a guest that panicked in its last command but one.
function checkPanic() {
  show(Infinity);
  check(/guest stopped.*panic/.test(text("sentence")) && text("note").includes("was not run"), "the page does not say that the kernel panicked");
  check(text("closeup").includes("index out of bounds"), "the panic's message is missing");
  checkEqual(all("#timeline .not-run code").map(node => node.textContent), ["audit"], "the commands that were not run");
}

// From the current move on, the close-up and the map keep their shape, and the count of moves rises.
function checkCompaction() {
  const { first, last, frames } = currentEvacuation(), start = view.start;
  checkEqual(position, stepsOf("compact.moved")[0], "the first move");
  checkEqual(all("#closeup .grid").map(grid => grid.querySelectorAll(".moved").length), [1, 1], "the frames that are marked");
  for (const index of [...range(30).map(nth => position + nth), ...range(10).map(nth => first + nth), last]) {
    show(index);
    const moved = data.steps.slice(first, index + 1).filter(step => step.kind === "compact.moved").length;
    checkEqual([text("closeup-title"), all("#closeup .grid").length, view.start], ["Compaction", 2, start], "the close-up and the map");
    check(text("closeup").includes(`${moved} of ${frames} frames moved`), "the count of moves is wrong");
  }
}
