// The buddy system: its free lists, and the picture of a split or a run of merges.

const MOBILITIES = ["Unmovable", "Reclaimable", "Movable"];
const ORDERS = range(TOP_ORDER + 1);

const mobilityOf = frame => tables.pageblocks.get(alignDown(frame, PAGEBLOCK_FRAMES)) ?? "Movable";

// The lists of one zone of one node, each with its number of free blocks of each order. The last holds
// the zone's offline memory, which is free but is on no list yet.
function listsOfZone(node, [zone, start, end]) {
  const runs = data.ram.filter(run => run[2] === node).map(([first, last]) => [Math.max(first, start), Math.min(last, end)]);
  const isInZone = frame => runs.some(([first, last]) => first <= frame && frame < last);
  const lists = new Map([...MOBILITIES, "Offline"].map(mobility => [mobility, ORDERS.map(() => 0)]));
  let framesWithoutRow = runs.reduce((sum, [first, last]) => sum + Math.max(0, last - first), 0);
  for (const [first, { frames, usage }] of tables.extents) {
    if (!isInZone(first)) continue;
    framesWithoutRow -= frames;
    if (usage === "free") lists.get(mobilityOf(first))[Math.log2(frames)]++;
  }
  for (const first of tables.pageblocks.keys()) {
    if (!isInZone(first) || first % TOP_FRAMES) continue;
    const { frames, usage } = extentAt(first);
    if (frames === TOP_FRAMES && usage === "free") {
      lists.get(mobilityOf(first))[TOP_ORDER]++;
      framesWithoutRow -= frames;
    }
  }
  const offline = tables.offline.get(`${node} ${zone}`) ?? 0;
  lists.get("Offline")[TOP_ORDER] = offline / TOP_FRAMES;
  lists.get("Movable")[TOP_ORDER] += (framesWithoutRow - offline) / TOP_FRAMES;
  const where = hasNodes ? `Node ${node}, ${zone}` : zone;
  return [...lists].map(([mobility, blocks]) => ({ node, zone, mobility, name: `${where}, ${mobility.toLowerCase()}`, blocks }));
}

const freeLists = () => NODES.flatMap(node => data.zones.flatMap(zone => listsOfZone(node, zone)));
const listsAround = frame => listsOfZone(nodeOf(frame), data.zones.find(([name]) => name === zoneOf(frame)));

// The list that a free block at `frame` is on, or would be on.
const listOfFrame = frame => listsAround(frame).find(list => list.mobility === mobilityOf(frame));

function drawFreeLists() {
  const now = freeLists(), before = beforeStep(freeLists);
  const rows = now.map(({ name, blocks }, list) => {
    const old = before[list].blocks;
    const cells = blocks.map((free, order) => free === old[order]
      ? element("td", "", free ? String(free) : "·")
      : element("td", "changed", `${old[order]} →\u00a0${free}`));
    return [...blocks, ...old].some(Boolean) ? element("tr", "", element("th", "", name), cells) : null;
  });
  const orders = ORDERS.map(order => element("span", "", String(order), element("small", "", sizeOfOrder(order))));
  fill("lists", headings("Zone and mobility", orders), rows);
}

const blockBox = (frame, [classes, words]) => element("div", `block ${classes}`, element("code", "", hex(frame)), ` ${words}`);
const buddyOf = (frame, order) => alignDown(frame, 2 ** order) + (isUpperHalf(frame, order) ? -1 : 1) * 2 ** order;
const isUpperHalf = (frame, order) => Math.floor(frame / 2 ** order) % 2 === 1;

function level(order, ...blocks) {
  return element("div", "level", element("div", "order", `order ${order}`, element("small", "", sizeOfOrder(order))), blocks);
}

// A row with the block of `order` that holds `frame`, and its buddy. `own` and `buddy` are classes and words.
function pairLevel(frame, order, own, buddy) {
  const blocks = [blockBox(alignDown(frame, 2 ** order), own), blockBox(buddyOf(frame, order), buddy)];
  return level(order, isUpperHalf(frame, order) ? blocks.reverse() : blocks);
}

// Joins the row of `order` to the one below, which magnifies the block that holds `frame`.
const magnifier = (frame, order, isWhole) => element("div", `magnifier ${isWhole ? "" : isUpperHalf(frame, order) ? "upper" : "lower"}`);

function levelsPicture(levels, caption) {
  const node = element("div", "", levels), isShort = levels.length < 14;
  node.style.setProperty("--pad", isShort ? "9px" : "3px");
  node.style.setProperty("--gap", isShort ? "20px" : "9px");
  return [node, caption ? element("p", "quiet", caption) : null];
}

// The classes and the words for `frames` frames from `first`, as they are now.
function describeBlock(first, frames) {
  const [usages] = countUsages(first, frames, 1), [usage = "not managed"] = usages.keys();
  if (usages.size && usages.get(usage) < frames) return ["metadata", usages.has("free") ? "partly free" : "not free"];
  const words = { "free": "free", "in transit": "in transit", "per-CPU list": "on a CPU's list", "not managed": "not managed" }[usage];
  return [usage === "not managed" ? "metadata" : styleOf(usage), words ?? `allocated (${usage})`];
}

const describeBuddy = (frame, order) => describeBlock(buddyOf(frame, order), 2 ** order);

// A free's merges are the very next steps of its CPU.
const willMerge = () => nextOnThisCpu()?.kind === "page.merge";

function splitPicture({ frame, from, to }) {
  const levels = [level(from, blockBox(frame, ["whole past", "was free; cut in half"])), magnifier(frame, from, true)];
  for (let order = from - 1; order > to; order--) {
    levels.push(pairLevel(frame, order, ["past", "cut in half again"], ["free", "left free"]), magnifier(frame, order));
  }
  const [style, words] = describeBlock(frame, 2 ** to);
  levels.push(pairLevel(frame, to, [`${style} moved`, words === "free" ? "will be taken" : words], ["free", "left free"]));
  return ["A split", levelsPicture(levels, "Read downwards. Each row magnifies the block that was cut in the row above.")];
}

// A row with the block of `order` that holds `frame`, and its buddy if it has one.
function topLevel(frame, order, [classes, words], verdict = "") {
  if (order === TOP_ORDER) return level(order, blockBox(alignDown(frame, TOP_FRAMES), [`whole ${classes}`, `${words}; the largest order`]));
  const [style, state] = describeBuddy(frame, order);
  return pairLevel(frame, order, [classes, words], [style, `its buddy is ${state}${verdict}`]);
}

// The block at `frame` was freed with order `from`, and has reached order `to` so far.
function mergePicture(frame, from, to) {
  const own = ["free moved", from === to ? "just freed" : "merged, and free"];
  const levels = [topLevel(frame, to, own, willMerge() ? ": they merge next" : "")];
  for (let order = to - 1; order >= from; order--) {
    levels.push(magnifier(frame, order + 1, order + 1 === TOP_ORDER),
      pairLevel(frame, order, ["past", order === from ? "the freed block" : "merged in the row below"], ["past", "its buddy, also free"]));
  }
  return from === to ? ["A freed block and its buddy", levelsPicture(levels)]
    : ["Merging", levelsPicture(levels, "Read upwards. Each pair of free buddies became one block of the row above.")];
}

// The close-up for a step of the page allocator, if it is about particular frames: its title and contents.
function buddyCloseup(step) {
  const { kind, event } = step;
  if (kind === "page.give") return mergePicture(event.frame, event.order, event.order);
  if (kind === "page.merge") {
    const given = findOnThisCpu(position, -1, earlier => earlier.kind === "page.give") ?? step;
    return mergePicture(given.event.frame, given.event.order, event.order + 1);
  }
  if (kind === "page.split") return splitPicture(event);
  const [first, frames] = framesOf(step) ?? [], order = Math.log2(frames);
  if (!frames) return null;
  const origin = findOnThisCpu(position, -1, earlier => earlier.kind !== "page.take" && earlier.kind !== "page.allocated");
  if (origin?.kind === "page.split" && origin.event.frame === first && origin.event.to === order) return splitPicture(origin.event);

  const [style, words] = describeBlock(first, frames);
  return Number.isInteger(order) && order <= TOP_ORDER && first % frames === 0
    ? ["The block", levelsPicture([topLevel(first, order, [`${style} moved`, words])])]
    : ["A run of frames", [barPicture(`${count(frames, "frame")} from ${hex(first)}`, [part(`${style} moved`, frames * FRAME_BYTES, words)])]];
}
