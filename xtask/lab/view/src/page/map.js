// Physical memory: a grid of a fixed number of cells, each standing for `cellFrames` frames.

const COLUMNS = 32, CELLS = 512;
const MEMORY = ["All", 0, data.ram.at(-1)[1]];
const view = { start: 0, cellFrames: 1, cursor: 0, cells: [], nodes: [] };

const cellFramesFor = frames => 2 ** Math.max(0, Math.ceil(Math.log2(frames / CELLS)));
const widest = cellFramesFor(MEMORY[2]);

function look(frame, cellFrames) {
  view.cellFrames = Math.min(Math.max(cellFrames, 1), widest);
  view.start = alignDown(frame, view.cellFrames * CELLS);
  view.cursor = frame;
}

function lookAtZone([, first, end]) {
  view.cellFrames = cellFramesFor(end - first);
  if (alignDown(first, view.cellFrames) + view.cellFrames * CELLS < end) view.cellFrames *= 2;
  view.start = alignDown(first, view.cellFrames);
  view.cursor = first;
}

// The frames that hold `bytes` from `address`, if that is in RAM.
function framesAt(address, bytes) {
  const first = Math.floor(address / FRAME_BYTES);
  return first < MEMORY[2] ? [first, Math.ceil((address + bytes) / FRAME_BYTES) - first] : null;
}

// The first frame and length of what `step` is about, if it is about frames.
function framesOf({ kind, numbers }) {
  if (!numbers) return null;
  const [frame, size] = numbers;
  if (/^page\.(split|steal|take|give|list-take|list-give)$/.test(kind)) return [frame, 2 ** size];
  if (kind === "page.merge") return [alignDown(frame, 2 ** (size + 1)), 2 ** (size + 1)];
  if (kind === "page.online") return [frame, TOP_FRAMES];
  if (kind === "page.allocated" || kind === "page.freed") return [frame, size];
  if (/^compact\.vacat/.test(kind)) return [frame, 2 ** size];
  if (/^(compact\.|space\.(zeroed|copied|reused))/.test(kind)) return [frame, 1];
  if (/^cache\.(moved|not-moved|dropped)$/.test(kind)) return framesAt(numbers[0], 1);
  if (/^cache\.(pop|push|defer)/.test(kind)) return framesAt(numbers[1], 1);
  if (kind === "arena.alloc" || kind.startsWith("medium.")) return framesAt(numbers[0], numbers[1]);
  return /^cache\.(new-slab|slab-|evacuate)/.test(kind) ? [frame, extentAt(frame).frames] : null;
}

// The frames of the current step. A magazine's are those of its next object, and an arena's its chunk.
function currentFrames() {
  const step = currentStep(), task = chosen.arena ?? (step.kind.startsWith("arena.") && step.task);
  if (chosen.cache !== undefined) {
    const slab = chosen.slab ?? slabsByPool().get(tables.caches.get(chosen.cache).pool)?.[0].frame;
    return slab === undefined ? null : [slab, extentAt(slab).frames];
  }
  const chunk = tables.arenas.get(task)?.chunks[0];
  const magazine = [...changedIn("rounds")].flatMap(([key, old]) => [tables.rounds.get(key), old]).find(it => it?.rounds.length);
  const [mapped] = step.kind === "space.cloned" ? changedIn("mapped").keys() : [], [aside] = step.numbers ? changedIn("aside").keys() : [];
  return !chosen.arena && framesOf(step) || mapped && [mapped, 1] || aside && framesAt(aside, 1) || chunk && framesAt(chunk.address, chunk.bytes)
    || step.numbers && magazine && framesAt(magazine.rounds.at(-1), 1) || null;
}

// For a step with no frames of its own, those that its command comes to next, or else came to last.
function nearbyFrames() {
  const { first, last } = data.commands[currentStep().command] ?? { first: 0, last: 0 };
  return framesOf(data.steps.slice(position, last).find(framesOf) ?? data.steps.slice(first, position).findLast(framesOf) ?? {});
}

// Brings the step's frames into view, holding still if they can be seen well enough already.
function followStep() {
  if (position === 0 && byId("follow").checked) return lookAtZone(MEMORY);
  const [first, frames] = currentFrames() ?? nearbyFrames() ?? [];
  if (!frames || !byId("follow").checked) return;
  const inView = view.start <= first && first + frames <= view.start + view.cellFrames * CELLS;
  if (!inView || view.cellFrames > Math.min(frames, 2)) look(first, cellFramesFor(frames));
  view.cursor = first;
}

// For each cell, the extent that fills it, if one does and is large enough to be worth outlining.
function blocksInView() {
  const { start, cellFrames } = view;
  if (cellFrames > TOP_FRAMES / 4) return view.cells.map(() => null);
  const blocks = view.cells.map((usages, index) => usages.get("free") === cellFrames
    ? { first: alignDown(start + index * cellFrames, TOP_FRAMES), frames: TOP_FRAMES } : null);
  for (const [first, { frames }] of tables.extents) {
    const from = Math.floor((first - start) / cellFrames), to = Math.ceil((first + frames - start) / cellFrames);
    if (to > 0 && from < CELLS) blocks.fill(frames >= cellFrames ? { first, frames } : null, Math.max(from, 0), to);
  }
  return blocks;
}

// The cells that hold what the step changed, or else what it is about.
function litCells() {
  const lit = view.cells.map(() => false), changed = [...changedIn("extents").keys(), ...changedIn("mapped").keys()];
  const spans = changed.map(frame => tables.extents.has(frame) ? { first: frame, ...tables.extents.get(frame) } : extentAt(frame))
    .map(({ first, frames }) => [first, frames]);
  for (const [first, frames] of changed.length ? spans : [currentFrames() ?? [0, 0]]) {
    const from = Math.floor((first - view.start) / view.cellFrames), to = Math.ceil((first + frames - view.start) / view.cellFrames);
    if (frames && to > 0) lit.fill(true, Math.max(from, 0), to);
  }
  return lit;
}

// Lines between a cell and those of its neighbours that are in another block: thick if it is lit.
function outline(index, blocks, lit) {
  const column = index % COLUMNS, width = lit[index] ? 2 : 1;
  const sides = [
    [column > 0 ? index - 1 : -1, width, 0], [column < COLUMNS - 1 ? index + 1 : -1, -width, 0],
    [index - COLUMNS, 0, width], [index + COLUMNS, 0, -width],
  ];
  const isBorder = other => lit[index] && !lit[other] || blocks[index] && blocks[index].first !== blocks[other]?.first;
  return sides.filter(([other]) => isBorder(other))
    .map(([, x, y]) => `inset ${x}px ${y}px 0 var(${lit[index] ? "--accent" : "--quiet"})`).join();
}

function drawCell(usages, first, block) {
  const total = [...usages.values()].reduce((sum, frames) => sum + frames, 0);
  const used = total - (usages.get("free") ?? 0);
  // Whatever is in use outranks free memory, or a few frames in a large cell would be invisible.
  const owners = [...usages].filter(([usage]) => usage !== "free").sort((a, b) => b[1] - a[1]);
  const usage = owners[0]?.[0] ?? (total ? "free" : "not managed");
  const node = element("div", `cell ${styleOf(usage)}`, letterOf(usage));
  if (used && used < total) withShare(node, Math.max(used, total / 3), total).classList.add("part");
  if (usage === "free" && block && first === Math.max(block.first, view.start)) {
    const order = Math.log2(block.frames), isRoomy = block.frames >= 8 * view.cellFrames;
    node.append(element("b", isRoomy ? "roomy" : "", isRoomy ? `free, order ${order}` : String(order)));
  }
  node.onmousemove = () => pointAt(first);
  node.onclick = () => { view.cursor = first; zoom(1 / 8); };
  return node;
}

function drawMap() {
  const { start, cellFrames } = view;
  view.cells = census(start, cellFrames, CELLS);
  const blocks = blocksInView(), lit = litCells();
  view.nodes = view.cells.map((usages, index) => {
    const node = drawCell(usages, start + index * cellFrames, blocks[index]);
    node.classList.toggle("lit", lit[index]);
    node.style.boxShadow = outline(index, blocks, lit);
    return node;
  });
  fill("map", view.nodes.flatMap((node, index) =>
    index % COLUMNS ? [node] : [element("div", "label", hex(start + index * cellFrames)), node]));
  fill("scale", `${sizeOfFrames(cellFrames * CELLS)} shown; a cell is ${count(cellFrames, "frame")} (${sizeOfFrames(cellFrames)})`);
  drawZones();
  pointAt(view.cursor);
}

// A node's frames need not be in a row, so each has its runs as well as its span.
const nodeSpans = !hasNodes ? [] : NODES.map(node => {
  const runs = data.ram.filter(run => run[2] === node);
  return [`Node ${node}`, runs[0][0], runs.at(-1)[1], runs];
});

const zoneButtons = [MEMORY, ...data.zones, ...nodeSpans].map(zone => {
  const button = element("button", "");
  button.onclick = () => { lookAtZone(zone); drawMap(); };
  return [zone, button];
});

function drawZones() {
  for (const [[name, first, end, runs = [[first, end]]], button] of zoneButtons) {
    const counts = Map.groupBy(runs.flatMap(([from, to]) => [...census(from, to - from, 1)[0]]), ([usage]) => usage);
    const usages = [...counts].map(([usage, each]) => [usage, each.reduce((sum, [, frames]) => sum + frames, 0)]);
    const parts = usages.map(([usage, frames]) => {
      const part = element("i", styleOf(usage));
      part.style.flexGrow = frames;
      return part;
    });
    const total = usages.reduce((sum, [, frames]) => sum + frames, 0);
    button.title = describeUsages(usages);
    button.replaceChildren(`${name} ${sizeOfFrames(total)}`, element("span", "share", parts));
  }
}

const describeUsages = usages =>
  [...usages].map(([usage, frames]) => `${frames.toLocaleString("en")} ${usage}`).join(", ") || "not managed";

function describeFrame(frame) {
  const { first, frames, usage } = extentAt(frame);
  const slab = tables.slabs.get(first);
  if (usage === "not managed") return "not managed: a hole, the firmware's, or taken at boot";
  if (usage === "free") return `in the free order ${Math.log2(frames)} block at ${hex(first)}`;
  const pages = tables.mapped.get(first);
  if (pages) return `page ${hex(pages[0][1])} of space ${pages.slice(0, 6).map(([space]) => space).join(", ")}${pages.length > 6 ? " …" : ""}`;
  return `${usage}, ${count(frames, "frame")} from ${hex(first)}`
    + (slab ? `; slab ${slabLetter({ frame: first, ...slab })} of ${slab.cache}, ${slab.taken} of ${slab.objects} objects out` : "");
}

function pointAt(frame) {
  const index = Math.floor((frame - view.start) / view.cellFrames);
  const first = view.start + index * view.cellFrames;
  view.cursor = frame;
  view.nodes.forEach((node, other) => node.classList.toggle("cursor", other === index));
  for (const [zone, button] of zoneButtons) {
    const whole = view.cellFrames === widest && view.start === 0;
    button.setAttribute("aria-pressed", whole ? zone === MEMORY : zone !== MEMORY && (zone[3] ?? [zone.slice(1)]).some(([from, to]) => from <= frame && frame < to));
  }
  const node = hasNodes && nodeOf(first) !== undefined ? `, on node ${nodeOf(first)}` : "";
  fill("cell", view.cellFrames === 1 ? `Frame ${hex(first)}${node}: ${describeFrame(first)}`
    : `Frames ${hex(first)}–${hex(first + view.cellFrames - 1)}: ${describeUsages(view.cells[index])}`);
}

function zoom(factor) {
  // Zooming in heads for the cell's first frame in use, which is what its letter promised.
  const cell = alignDown(view.cursor, view.cellFrames);
  const isUsed = frame => !["free", "not managed"].includes(extentAt(frame).usage);
  if (factor < 1 && !isUsed(view.cursor)) {
    const used = [...tables.extents].filter(([first, { usage }]) =>
      usage !== "free" && cell <= first && first < cell + view.cellFrames);
    if (used.length) view.cursor = used.reduce((least, [first]) => Math.min(least, first), Infinity);
  }
  look(view.cursor, view.cellFrames * factor);
  drawMap();
}

function moveCursor(cells) {
  const frame = view.cursor + cells * view.cellFrames;
  if (frame < 0 || frame >= Math.max(MEMORY[2], view.start + view.cellFrames * CELLS)) return;
  if (frame >= view.start && frame < view.start + view.cellFrames * CELLS) return pointAt(frame);
  look(frame, view.cellFrames);
  drawMap();
}

const MAP_KEYS = new Map([
  ["ArrowLeft", () => moveCursor(-1)], ["ArrowRight", () => moveCursor(1)],
  ["ArrowUp", () => moveCursor(-COLUMNS)], ["ArrowDown", () => moveCursor(COLUMNS)],
  ["PageUp", () => moveCursor(-CELLS)], ["PageDown", () => moveCursor(CELLS)],
  ["Enter", () => zoom(1 / 8)], ["Escape", () => zoom(8)],
]);

byId("zoom-in").onclick = () => zoom(1 / 2);
byId("zoom-out").onclick = () => zoom(2);
fill("zones", zoneButtons.map(([, button]) => button));
fill("legend",
  [...OWNERS].filter(([usage]) => everHas("mapped") || !usage.endsWith(" page")).map(([usage, [style, letter]]) => usage === "free"
    ? element("li", "", element("b", style, "3"), "free, with its order")
    : element("li", "", element("b", style, letter), usage)),
  element("li", "", element("b", "lit"), "this step"));
lookAtZone(MEMORY);
