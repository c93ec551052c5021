// Pictures of bytes that lie in a row: medium blocks, and the chunks of an arena.

const MOST_CHUNKS = 8;

const part = (classes, bytes, words) => ({ classes, bytes, words });

// A bar in which each of `parts` has its share of the width. The key names them all, from left to right.
function barPicture(title, parts, marksAbove = null, marksBelow = null) {
  const drawn = parts.filter(({ bytes }) => bytes > 0);
  const boxes = drawn.map(({ classes, bytes }) => {
    const box = element("span", classes, classes === "hole" ? null : element("span", "", size(bytes)));
    box.style.flexGrow = bytes;
    return box;
  });
  return element("div", "bar-picture", element("p", "", title), marksAbove, element("div", "bar", boxes), marksBelow,
    keyOf(drawn.map(({ classes, bytes, words }) => [`swatch ${classes}`, `${bytesOf(bytes)} ${words}`])));
}

// Hides each size that is wider than its part of a bar. The bar's key still gives it.
function fitBarLabels() {
  const labels = [...document.querySelectorAll(".bar > span > span")];
  labels.forEach(label => label.hidden = false);
  labels.filter(label => label.offsetWidth + 6 > label.parentNode.offsetWidth).forEach(label => label.hidden = true);
}

// A line at `share` of a bar's width, with its label on the side that has more room.
const mark = (classes, share, words) => withShare(element("div", `mark ${classes}${share > 0.5 ? " leftward" : ""}`, words), share, 1);

const wholeFreeBytes = ({ free_below, bytes, headroom, free_above }) => free_below + bytes + headroom + free_above;

// A medium block beside its unused neighbours, and the one free block that they came from or became.
function blockCloseup({ kind, event }) {
  const apart = [part("free", event.free_below, "free before it"), part("heap moved", event.bytes, "in use"),
    part("metadata", event.headroom, "of headroom"), part("free", event.free_above, "free after it")];
  const together = [part("free", wholeFreeBytes(event), "free")];
  const [before, after] = kind === "medium.take" ? [together, apart] : [apart, together];
  return ["A medium block", [barPicture("Before", before), barPicture("After", after)]];
}

// Pages that join or leave a span, beside the unused bytes of the spans that they touch.
function spanCloseup({ kind, event: { address, bytes, free_address, free_bytes } }) {
  const apart = words => [part("free", address - free_address, "in the span below"), part("heap moved", bytes, words),
    part("free", free_address + free_bytes - address - bytes, "in the span above")];
  const together = [part("free", free_bytes, "free")];
  return kind === "medium.grew"
    ? ["Pages are added to a span", [barPicture("Before", apart("of new pages")), barPicture("After", together)]]
    : ["Pages leave a span", [barPicture("Before", together), barPicture("After", apart("of pages that are given back"))]];
}

// One chunk that is in use. `starts` has, for each open scope, the offset at which it opened: -Infinity if
// that was in an earlier chunk, and Infinity if in a later one. `latest` is the step's allocation, if any.
function chunkPicture({ address, bytes, from, to }, starts, isCurrent, latest) {
  const edges = [from, ...starts.map(offset => Math.min(Math.max(offset, from), to)), to];
  const used = edges.slice(1).flatMap((end, depth) => {
    const start = edges[depth], offset = latest?.address - address, cut = offset >= start && offset < end ? offset : end;
    return [part(`depth-${depth % 4}`, cut - start, depth ? `in scope ${depth}` : "outside any scope"),
      part(`depth-${depth % 4} moved`, end - cut, "just allocated")];
  });
  const rest = isCurrent ? part("free", bytes - to, "free") : part("hole", bytes - to, "left over");
  return barPicture([element("b", "", size(bytes)), ` at frame ${hex(frameOf(address))}${isCurrent ? ", the current chunk" : ""}`],
    [part("metadata", from, "of header"), ...used, rest],
    isCurrent ? mark("pointer", to / bytes, "pointer") : null,
    starts.map((offset, depth) => Number.isFinite(offset) ? mark("scope", offset / bytes, `scope ${depth + 1} opened`) : null));
}

const isSpare = chunk => chunk.to === 0;
const arenaOf = task => tables.arenas.get(task) ?? { chunks: [], scopes: [] };
const usedBytes = ({ chunks }) => chunks.reduce((sum, { from, to }) => sum + to - from, 0);

function arenaPicture(task) {
  const arena = arenaOf(task), { chunks, scopes } = arena, step = currentStep();
  const inUse = chunks.filter(chunk => !isSpare(chunk)).reverse(), spares = chunks.filter(isSpare);
  const latest = step.kind === "arena.alloc" && step.task === task ? step.event : undefined;
  const pictures = inUse.map((chunk, index) => {
    // A scope that opened before the arena had a chunk starts where the first chunk does.
    const starts = scopes.map(scope => {
      const place = Math.max(0, inUse.findIndex(other => other.address === scope.chunk));
      return place === index ? scope.offset ?? chunk.from : (place - index) * Infinity;
    });
    return index < inUse.length - MOST_CHUNKS ? null : chunkPicture(chunk, starts, index === inUse.length - 1, latest);
  });
  return [
    element("p", "summary", element("b", marked("", changedIn("arenas").has(task)), `${bytesOf(usedBytes(arena))} in use`),
      ` in ${count(inUse.length, "chunk")}. ${["No scope is", "One scope is"][scopes.length] ?? `${scopes.length} scopes are`} open.`),
    inUse.length > MOST_CHUNKS ? element("p", "summary quiet", `Not drawn: the first ${count(inUse.length - MOST_CHUNKS, "chunk")}.`) : null,
    pictures,
    spares.length ? element("div", "row", "Spare chunks:",
      firstOf(spares, MOST_CHUNKS, ({ address, bytes }) => element("span", "chip unused", `${size(bytes)} at ${hex(frameOf(address))}`))) : null,
  ];
}

function arenaCloseup(task) {
  const { name = task, chunks = 0 } = tables.tasks.get(task) ?? {};
  return [`The arena of task ${name}`, tables.arenas.has(task) || !chunks ? arenaPicture(task)
    : [element("p", "summary", `It has ${bytesOf(chunks)} of chunks. Only the shell's arena is recorded in more detail.`)]];
}

function drawArenas() {
  const changed = changedIn("tasks");
  fill("arenas", headings("Task", "In use, of its chunks", "Peak"), [...tables.tasks].map(([id, { name, used, peak, chunks }]) =>
    element("tr", "", element("th", "", tables.arenas.has(id) ? chooser(name, { arena: id }) : name),
      element("td", "", chunks || changed.has(id)
        ? withShare(element("span", marked("gauge arena", changed.has(id)), `${size(used)} of ${size(chunks)}`), used, chunks)
        : "no chunks"),
      element("td", "", size(peak)))));
}
