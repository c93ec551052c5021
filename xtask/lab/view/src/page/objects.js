// The objects of one cache: where each of them is, and the pictures of magazines and slabs.

const MOST_CHIPS = 16, MOST_DRAWN_SLABS = 3, MOST_SLOTS = 1024, MOST_LABELLED_SLOTS = 64, MOST_DEPOT_MAGAZINES = 6, MOST_MOVES = 3;

// A slab's letter. It is given once for the whole recording, so an object keeps its name.
const slabLetters = new Map();
{
  const counts = new Map(), letters = n => (n >= 26 ? letters(Math.floor(n / 26) - 1) : "") + String.fromCharCode(65 + n % 26);
  for (const [table, frame, , slab] of data.steps.flatMap(step => step.changes)) {
    if (table !== "slabs" || !slab || slabLetters.has(`${frame} ${slab.cache}`)) continue;
    slabLetters.set(`${frame} ${slab.cache}`, letters(counts.get(slab.cache) ?? 0));
    counts.set(slab.cache, (counts.get(slab.cache) ?? 0) + 1);
  }
}
const slabLetter = ({ frame, cache }) => slabLetters.get(`${frame} ${cache}`);
const slabFrameOf = address => extentAt(frameOf(address)).first;

// The name of the object at `address`, such as B3 for slot 3 of slab B.
function objectName(address) {
  const frame = slabFrameOf(address), slab = tables.slabs.get(frame), slots = tables.slots.get(frame);
  return slab && slots ? slabLetter({ frame, ...slab }) + Math.floor((address - slots.first) / slots.stride) : "?";
}

// One-byte objects give the first slot of each 256 to the free list.
const slotIndices = ({ objects }, { stride }) => stride === 1 ? range(FRAME_BYTES).filter(index => index % 256) : range(objects);

// Each place that an object can be in has a style, and words for the sentence about a move.
const IN_USE = { style: "used", words: "in use" };
const ON_FREE_LIST = { style: "listed", words: "the slab" }, NEVER_USED = { style: "unused", words: "the slab" };
const PENDING = {
  deferred: { style: "deferred", words: "waiting for readers" },
  released: { style: "deferred", words: "safe to reuse" },
  isolated: { style: "isolated", words: "kept off the free list" },
  returning: { style: "returning", words: "returning" },
};
const SLOT_KEY = [
  ["used", "in use"], ["on-cpu", "in a CPU's magazine"], ["in-depot", "in a depot"], ["listed", "on the free list"], ["unused", "never used"],
  ["deferred", "deferred"], ["returning", "returning"], ["isolated", "kept off the free list"],
];

// The depot for magazines with objects of several nodes has a number that no node has.
const depotName = node => !hasNodes ? "the depot" : NODES.includes(node) ? `node ${node}'s depot` : "the depot for mixed nodes";

// Where each object of the slabs of `pool` is, by address.
function objectPlaces(pool) {
  const places = new Map();
  for (const slab of slabsByPool().get(pool) ?? []) {
    const slots = tables.slots.get(slab.frame);
    if (!slots) continue;
    const set = (index, place) => places.set(slots.first + index * slots.stride, place);
    slotIndices(slab, slots).forEach((index, nth) => set(index, nth >= slab.objects - slots.unused ? NEVER_USED : IN_USE));
    slots.list.forEach(index => set(index, ON_FREE_LIST));
  }
  for (const [address, why] of tables.pending) if (places.has(address)) places.set(address, PENDING[why]);
  for (const { place, at, node, rounds } of tables.magazines.values()) {
    const where = place === "depot" ? { style: "in-depot", words: depotName(node) } : { style: "on-cpu", words: `CPU ${at}'s ${place} magazine` };
    for (const address of rounds) if (places.has(address)) places.set(address, where);
  }
  return places;
}

// The objects that the current step moved, each with where it came from.
function movedObjects(pool, now) {
  const before = beforeStep(() => objectPlaces(pool)), { kind, event } = currentStep();
  if (kind === "cache.moved" && now.has(event.new)) {
    return new Map([[event.new, { words: `copied from ${objectName(event.old)}` }], [event.old, IN_USE]]);
  }
  return new Map([...now].filter(([address, { words }]) => before.has(address) && before.get(address).words !== words)
    .map(([address]) => [address, before.get(address)]));
}

function describeMoves({ places, moved }) {
  const groups = [...Map.groupBy(moved.keys(), address => `${moved.get(address).words} → ${places.get(address).words}`)];
  const names = addresses => addresses.length > 8 ? count(addresses.length, "object") : addresses.map(objectName).join(" ");
  const moves = firstOf(groups, MOST_MOVES, ([way, addresses]) => [element("b", "", names(addresses)), `: ${way}. `]);
  return element("p", "summary", groups.length ? moves : element("span", "quiet", "No object of this cache moves in this step."));
}

function chip(address, { places, moved }, isNamed = true) {
  const node = element("span", `chip ${places.get(address)?.style ?? "on-cpu"}`, isNamed ? objectName(address) : null);
  node.classList.toggle("moved", moved.has(address));
  node.title = `${objectName(address)}, at physical address ${hex(address)}`;
  node.dataset.object = address;
  return node;
}

// A magazine is a box with a place for each object that it can hold.
function magazinePicture(key, objects) {
  const magazine = tables.magazines.get(key), isChanged = changedIn("magazines").has(key);
  if (!magazine) return absent("none", isChanged);
  const { rounds, capacity } = magazine, isNamed = capacity <= MOST_CHIPS;
  const box = element("span", marked(isNamed ? "magazine" : "magazine compact", isChanged),
    rounds.map(address => chip(address, objects, isNamed)), range(capacity - rounds.length).map(() => element("span", "chip room")),
    isNamed ? null : element("small", "", `${rounds.length} of ${capacity}`));
  box.title = `${rounds.length} of ${count(capacity, "object")}; the last one leaves first`;
  return box;
}

// A row for each depot. The magazine that will be taken next comes first.
function depotRows(name, objects) {
  const magazines = [...tables.magazines].filter(([, it]) => it.cache === name && it.place === "depot").sort(([, a], [, b]) => b.at - a.at);
  return [...new Set([...NODES, ...magazines.map(([, it]) => it.node)])].map(node => {
    const keys = magazines.filter(([, it]) => it.node === node).map(([key]) => key);
    return element("div", "row", hasNodes ? element("b", "", NODES.includes(node) ? `Node ${node}` : "Mixed nodes") : null,
      keys.length ? firstOf(keys, MOST_DEPOT_MAGAZINES, key => magazinePicture(key, objects))
        : absent("no magazine with objects", changedIn("magazines").has(`depot 0 ${node} ${name}`)));
  });
}

// The objects that have `style`. If there are many, those that moved come first.
function chipsWithStyle(objects, style) {
  const { places, moved } = objects, found = [...places.keys()].filter(address => places.get(address).style === style);
  if (found.length > MOST_CHIPS) found.sort((a, b) => moved.has(b) - moved.has(a));
  return element("div", "row tight", found.length ? firstOf(found, MOST_CHIPS, address => chip(address, objects)) : absent("none"));
}

function slabPicture(slab, objects) {
  const slots = tables.slots.get(slab.frame), { first, stride, list, unused } = slots, letter = slabLetter(slab);
  const indices = slotIndices(slab, slots), isLabelled = indices.length <= MOST_LABELLED_SLOTS;
  const firstUnused = unused ? slab.objects - unused : null;
  const links = new Map(list.map((index, nth) => [index, list[nth + 1] ?? firstUnused ?? "end"]));
  const cells = indices.map(index => {
    const address = first + index * stride, node = chip(address, objects, isLabelled), { words } = objects.places.get(address);
    if (isLabelled && links.has(index)) node.append(element("small", "", `→${links.get(index)}`));
    // An object that is drawn in a layer above slides from there, not from its slot.
    if (words !== ON_FREE_LIST.words) delete node.dataset.object;
    node.classList.toggle("head", index === (list[0] ?? firstUnused));
    node.title += `: ${words}`;
    return node;
  });
  const start = slab.frame * FRAME_BYTES, end = start + extentAt(slab.frame).frames * FRAME_BYTES;
  const padding = (bytes, why) => bytes > 0 ? element("span", "padding hole", element("span", "", `${bytes} B ${why}`)) : null;
  const chain = list.slice(0, MOST_CHIPS).map(index => letter + index);
  if (list.length > MOST_CHIPS) chain.push(`${list.length - MOST_CHIPS} more`);
  if (unused) chain.push(`${letter}${firstUnused}${unused > 1 ? " and up" : ""}, never used`);
  return element("div", "slab-picture",
    element("p", "", element("b", marked("", changedIn("slabs").has(slab.frame)), `Slab ${letter}`),
      ` at frame ${hex(slab.frame)}${hasNodes ? `, on node ${nodeOf(slab.frame)}` : ""}: ${slab.taken} of ${slab.objects} taken. Free list: `,
      element("code", "", chain.join(" → ") || "empty")),
    element("div", isLabelled ? "slots" : "slots compact", padding(first - start, "offset"), cells,
      padding(end - first - (indices.at(-1) + 1) * stride, "left over")));
}

// A few slabs are drawn, starting with the chosen one and those that the step is about. The rest get a gauge.
function slabPictures(name, slabs, chosenSlab, objects) {
  const inStep = new Set([...changedIn("slots").keys(), currentFrames()?.[0], ...[...objects.moved.keys()].slice(0, MOST_SLOTS).map(slabFrameOf)]);
  const rank = slab => slab.frame === chosenSlab ? 3 : inStep.has(slab.frame) ? 2 : Number(slab.taken < slab.objects);
  const most = Math.max(1, Math.min(MOST_DRAWN_SLABS, Math.floor(MOST_SLOTS / slabs[0].objects)));
  const drawn = new Set(slabs.filter(slab => tables.slots.has(slab.frame)).sort((a, b) => rank(b) - rank(a)).slice(0, most));
  const rest = slabs.filter(slab => !drawn.has(slab)), styles = new Set([...objects.places.values()].map(place => place.style));
  return [slabs.filter(slab => drawn.has(slab)).map(slab => slabPicture(slab, objects)),
    rest.length ? slabGauges(name, rest) : null,
    keyOf([...SLOT_KEY.filter(([style]) => styles.has(style)), ["head", "the slab's next free object"]])];
}

// Runs `redraw`, and slides each object that it moves from its old place to its new one.
function withSlidingObjects(redraw) {
  if (matchMedia("(prefers-reduced-motion: reduce)").matches) return redraw();
  const chips = () => [...document.querySelectorAll("#closeup [data-object]")];
  const before = new Map(chips().map(node => [node.dataset.object, node.getBoundingClientRect()]));
  redraw();
  for (const node of chips().filter(node => node.classList.contains("moved") && before.has(node.dataset.object))) {
    const from = before.get(node.dataset.object), to = node.getBoundingClientRect();
    node.animate([{ transform: `translate(${from.x - to.x}px, ${from.y - to.y}px)` }, { transform: "none" }], { duration: 450, easing: "ease-in-out" });
  }
}
