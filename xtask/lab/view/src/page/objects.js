// One cache, object by object: who has each, from its users down to the slabs' free lists.

const MOST_CHIPS = 16, MOST_DRAWN_SLABS = 3, MOST_SLOTS = 1024, MOST_LABELLED_SLOTS = 64, MOST_RACKED = 6;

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

function objectName(address) {
  const frame = extentAt(Math.floor(address / FRAME_BYTES)).first;
  const slab = tables.slabs.get(frame), slots = tables.slots.get(frame);
  return slab && slots ? slabLetter({ frame, ...slab }) + Math.floor((address - slots.first) / slots.stride) : "?";
}

// One-byte objects give the first slot of each 256 to the free list.
const slotIndices = ({ objects }, { stride }) => stride === 1 ? range(FRAME_BYTES).filter(index => index % 256) : range(objects);

const IN_USE = { style: "used", words: "in use" };
const ASIDE = {
  deferred: { style: "deferred", words: "waiting for readers" }, released: { style: "deferred", words: "released" },
  pinned: { style: "pinned", words: "held back" },
};

// Where each object of the slabs of `pool` is, by address.
function whereabouts(pool) {
  const places = new Map(), listed = { style: "listed", words: "the slab" }, unused = { style: "unused", words: "the slab" };
  for (const slab of slabsByPool().get(pool) ?? []) {
    const slots = tables.slots.get(slab.frame);
    if (!slots) continue;
    const set = (index, place) => places.set(slots.first + index * slots.stride, place);
    slotIndices(slab, slots).forEach((index, nth) => set(index, nth >= slab.objects - slots.unused ? unused : IN_USE));
    slots.list.forEach(index => set(index, listed));
  }
  for (const [address, why] of tables.aside) if (places.has(address)) places.set(address, ASIDE[why]);
  for (const { place, at, node, rounds } of tables.rounds.values()) {
    const where = place === "depot" ? { style: "racked", words: hasNodes && NODES.includes(node) ? `node ${node}'s depot` : "the depot" }
      : place === "emptying" ? { style: "racked", words: "on the way to the slabs" }
      : { style: "held", words: `CPU ${at}'s ${place} magazine` };
    for (const address of rounds) if (places.has(address)) places.set(address, where);
  }
  return places;
}

// The objects that the current step moved, each with where it came from.
function movedObjects(pool, now) {
  const before = atPreviousStep(() => whereabouts(pool)), { kind, numbers } = currentStep();
  // An object that its owner moved has changed slots, and the others only hands.
  if (kind === "cache.moved" && now.has(numbers[1])) return new Map([[numbers[1], { words: `copied from ${objectName(numbers[0])}` }], [numbers[0], IN_USE]]);
  return new Map([...now].filter(([address, { words }]) => before.has(address) && before.get(address).words !== words)
    .map(([address]) => [address, before.get(address)]));
}

function describeMoves({ places, moved }) {
  const groups = Map.groupBy(moved.keys(), address => `${moved.get(address).words} → ${places.get(address).words}`);
  const ways = [...groups].slice(0, 3).map(([way, addresses], nth) => [nth ? "; " : null,
    element("b", "", addresses.length > 8 ? count(addresses.length, "object") : addresses.map(objectName).join(" ")), `: ${way}`]);
  return element("p", "moves", ways.length ? ways.flat() : element("span", "quiet", "No object changes hands in this step."));
}

function chip(address, { places, moved }, isNamed = true) {
  const node = element("span", `chip ${places.get(address)?.style ?? "held"}`, isNamed ? objectName(address) : null);
  node.classList.toggle("moved", moved.has(address));
  node.title = `${objectName(address)}, at ${hex(address)}`;
  node.dataset.object = address;
  return node;
}

// A magazine is a box with a place for each round. No box means that there is no magazine.
function magazinePicture(key, objects) {
  const magazine = tables.rounds.get(key), isChanged = changedIn("rounds").has(key);
  if (!magazine) return element("span", marked("absent", isChanged), "no magazine");
  const { rounds } = magazine, room = Math.max(magazine.capacity, rounds.length), isNamed = room <= MOST_CHIPS;
  const box = element("span", `magazine${isNamed ? "" : " long"}${isChanged ? " touched" : ""}`,
    rounds.map(address => chip(address, objects, isNamed)), range(room - rounds.length).map(() => element("span", "chip room")),
    isNamed ? null : element("small", "", `${rounds.length} of ${room}`));
  box.title = `${rounds.length} of ${count(room, "round")}; the rightmost leaves first`;
  return box;
}

const magazineKeys = (name, isWanted) => [...tables.rounds].filter(([, it]) => it.cache === name && isWanted(it))
  .sort(([, a], [, b]) => b.at - a.at).map(([key]) => key);

function depotPicture(name, node, objects) {
  const racked = magazineKeys(name, it => it.place === "depot" && it.node === node), picture = key => magazinePicture(key, objects);
  return element("div", "rack", hasNodes ? element("b", "", `Node ${node}`) : null, racked.slice(0, MOST_RACKED).map(picture),
    racked.length > MOST_RACKED ? `and ${racked.length - MOST_RACKED} more` : null,
    racked.length ? null : element("span", marked("absent", changedIn("rounds").has(`depot 0 ${node} ${name}`)), "no full magazine"));
}

// The magazines whose objects are going back to the slabs. One with objects of several nodes is in no node's depot.
function emptyingPicture(name, objects) {
  const keys = magazineKeys(name, it => it.place === "emptying" || it.place === "depot" && !NODES.includes(it.node));
  return keys.length ? element("div", "rack", keys.flatMap(key => ["being emptied:", magazinePicture(key, objects)])) : null;
}

// The objects that have `style`, if they are few, or else those that moved and some more.
function heapOfChips(objects, style) {
  const { places, moved } = objects, used = [...places.keys()].filter(address => places.get(address).style === style);
  const shown = used.length <= MOST_CHIPS ? used : used.toSorted((a, b) => moved.has(b) - moved.has(a)).slice(0, MOST_CHIPS - 3);
  return element("div", "rack tight", shown.map(address => chip(address, objects)),
    shown.length < used.length ? `\u00a0and ${(used.length - shown.length).toLocaleString("en")} more` : null,
    used.length ? null : element("span", "absent", "none"));
}

function slabPicture(slab, objects) {
  const slots = tables.slots.get(slab.frame), { first, stride, list, unused } = slots, letter = slabLetter(slab);
  const indices = slotIndices(slab, slots), isLabelled = indices.length <= MOST_LABELLED_SLOTS;
  const fresh = unused ? slab.objects - unused : null;
  const links = new Map(list.map((index, nth) => [index, list[nth + 1] ?? fresh ?? "end"]));
  const cells = indices.map(index => {
    const address = first + index * stride, node = chip(address, objects, isLabelled), { words } = objects.places.get(address);
    if (isLabelled && links.has(index)) node.append(element("small", "", `→${links.get(index)}`));
    if (words !== "the slab") delete node.dataset.object;
    node.classList.toggle("head", index === (list[0] ?? fresh));
    node.title += `: ${words}`;
    return node;
  });
  const start = slab.frame * FRAME_BYTES, end = start + extentAt(slab.frame).frames * FRAME_BYTES;
  const slack = (bytes, why) => bytes > 0 ? element("span", "slack hole", element("span", "", `${bytes} B ${why}`)) : null;
  const chain = list.slice(0, MOST_CHIPS).map(index => letter + index);
  if (list.length > MOST_CHIPS) chain.push(`${list.length - MOST_CHIPS} more`);
  if (unused) chain.push(`${letter}${fresh}${unused > 1 ? " and up" : ""}, never used`);
  return element("div", "drawn-slab",
    element("p", "", element("b", marked("", changedIn("slabs").has(slab.frame)), `Slab ${letter}`),
      ` at frame ${hex(slab.frame)}${hasNodes ? `, on node ${nodeOf(slab.frame)}` : ""}: ${slab.taken} of ${slab.objects} out. Free list: `, element("code", "", chain.join(" → ") || "empty")),
    element("div", isLabelled ? "slots" : "slots long", slack(first - start, "offset"), cells,
      slack(end - first - (indices.at(-1) + 1) * stride, "over")));
}

// The slabs that the step is about come first. Those that there is no room to draw get a gauge.
function slabPictures(name, slabs, objects) {
  const touched = new Set([...changedIn("slots").keys(), currentFrames()?.[0], ...[...objects.moved.keys()].slice(0, MOST_SLOTS)
    .map(address => extentAt(Math.floor(address / FRAME_BYTES)).first)]);
  const rank = slab => slab.frame === chosen.slab ? 3 : touched.has(slab.frame) ? 2 : Number(slab.taken < slab.objects);
  const most = Math.max(1, Math.min(MOST_DRAWN_SLABS, Math.floor(MOST_SLOTS / slabs[0].objects)));
  const drawn = new Set(slabs.filter(slab => tables.slots.has(slab.frame)).sort((a, b) => rank(b) - rank(a)).slice(0, most));
  const rest = slabs.filter(slab => !drawn.has(slab));
  const key = [["used", "in use"], ["held", "in a CPU's magazine"], ["racked", "in the depot"], ["listed", "a hole, on the free list"], ["unused", "never used"], ["head", "the list's head"]];
  const styles = new Set([...objects.places.values()].map(place => place.style));
  key.push(...[["deferred", "deferred"], ["pinned", "held back while the slab is emptied"]].filter(([style]) => styles.has(style)));
  return [...slabs.filter(slab => drawn.has(slab)).map(slab => slabPicture(slab, objects)),
    rest.length ? slabGauges(name, rest, slab => `${slabLetter(slab)}: `) : null,
    element("p", "key", key.map(([style, words]) => element("span", "", element("i", `chip ${style}`), words)))];
}

// Runs `redraw`, and slides each object that it moves from its old place to its new one.
function withSlidingObjects(redraw) {
  const chips = () => [...document.querySelectorAll("#closeup [data-object]")];
  const before = new Map(chips().map(node => [node.dataset.object, node.getBoundingClientRect()]));
  redraw();
  if (matchMedia("(prefers-reduced-motion: reduce)").matches) return;
  for (const node of chips().filter(node => node.classList.contains("moved") && before.has(node.dataset.object))) {
    const from = before.get(node.dataset.object), to = node.getBoundingClientRect();
    node.animate([{ transform: `translate(${from.x - to.x}px, ${from.y - to.y}px)` }, { transform: "none" }], { duration: 450, easing: "ease-in-out" });
  }
}
