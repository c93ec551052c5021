// Physical memory: a grid of a fixed number of cells, each standing for `cellFrames` frames.

const COLUMNS = 32, CELLS = 512;
const MEMORY = ["All", 0, data.ram.at(-1)[1]];
const view = { start: 0, cellFrames: 1, cursor: 0, cells: [], nodes: [] };

const cellFramesFor = frames => 2 ** Math.max(0, Math.ceil(Math.log2(frames / CELLS)));
const MOST_CELL_FRAMES = cellFramesFor(MEMORY[2]);

function look(frame, cellFrames) {
  view.cellFrames = Math.min(Math.max(cellFrames, 1), MOST_CELL_FRAMES);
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
  const first = frameOf(address);
  return first < MEMORY[2] ? [first, Math.ceil((address + bytes) / FRAME_BYTES) - first] : null;
}

// The first of the frames that the event of `step` names, and their number.
function framesOf({ kind, event }) {
  if (!event) return null;
  if (kind === "page.split") return [event.frame, 2 ** event.from];
  if (kind === "page.merge") return [alignDown(event.frame, 2 ** (event.order + 1)), 2 ** (event.order + 1)];
  if (kind === "space.copied") return [event.to, 1];
  if (kind === "compact.moved") return [event.from, 1];
  if (event.frame === undefined) {
    const address = event.object ?? event.old ?? event.address;
    return address === undefined ? null : framesAt(address, event.bytes ?? 1);
  }
  if (event.order !== undefined) return [event.frame, 2 ** event.order];
  return [event.frame, kind.startsWith("cache.") ? extentAt(event.frame).frames : event.frames ?? 1];
}

// The frames of the current step. If its event names none, they are those of something that it changed.
function currentFrames() {
  const step = currentStep();
  if (!step.event) return null;
  const [frame] = [...changedIn("mapped").keys(), ...changedIn("extents").keys()], [pending] = changedIn("pending").keys();
  const [chunk] = step.kind.startsWith("arena.") ? arenaOf(step.task).chunks : [];
  const magazine = [...changedIn("magazines")].flatMap(([key, old]) => [tables.magazines.get(key), old]).find(it => it?.rounds.length);
  return framesOf(step) || frame && [frame, 1] || pending && framesAt(pending, 1) || chunk && framesAt(chunk.address, chunk.bytes)
    || magazine && framesAt(magazine.rounds.at(-1), 1) || null;
}

// For a step with no frames of its own, those of its command's next step that has some, or else of its last.
function nearbyFrames() {
  const { first, last } = currentCommand() ?? { first: 0, last: 0 };
  return framesOf(data.steps.slice(position, last).find(framesOf) ?? data.steps.slice(first, position).findLast(framesOf) ?? {});
}

// Moves the map to a run of frames, unless they can be seen well enough already.
function bringIntoView(run) {
  const [first, frames] = run ?? [];
  if (!frames) return;
  const inView = view.start <= first && first + frames <= view.start + view.cellFrames * CELLS;
  if (!inView || view.cellFrames > Math.min(frames, 2)) look(first, cellFramesFor(frames));
  view.cursor = first;
}

// While compaction empties a block, the map stays on that block.
function followStep() {
  if (!byId("follow").checked) return;
  if (position === 0) return lookAtZone(MEMORY);
  const evacuation = currentEvacuation();
  bringIntoView(evacuation ? [evacuation.frame, 2 ** evacuation.order] : currentFrames() ?? nearbyFrames());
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
  // A cell shows what is in use in preference to free memory, or a few frames in a large cell would be invisible.
  const owners = [...usages].filter(([usage]) => usage !== "free").sort((a, b) => b[1] - a[1]);
  const usage = owners[0]?.[0] ?? (total ? "free" : "not managed");
  const node = element("div", `cell ${styleOf(usage)}`, letterOf(usage));
  if (used && used < total) withShare(node, Math.max(used, total / 3), total).classList.add("part");
  if (usage === "free" && block && first === Math.max(block.first, view.start)) {
    const order = String(Math.log2(block.frames));
    const cellsInRow = Math.min((block.first + block.frames - first) / view.cellFrames, COLUMNS - (first - view.start) / view.cellFrames % COLUMNS);
    if (cellsInRow >= 8) node.append(element("b", "long", `order ${order}`));
    else if (cellsInRow >= order.length) node.append(element("b", "", order));
  }
  node.onmousemove = () => pointAt(first);
  node.onclick = () => { view.cursor = first; zoom(1 / 8); };
  return node;
}

function drawMap() {
  const { start, cellFrames } = view;
  view.cells = countUsages(start, cellFrames, CELLS);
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
  const show = () => { lookAtZone(zone); drawMap(); };
  return [zone, button(zone[0], "", null, show)];
});

function drawZones() {
  for (const [[name, first, end, runs = [[first, end]]], button] of zoneButtons) {
    const counts = Map.groupBy(runs.flatMap(([from, to]) => [...countUsages(from, to - from, 1)[0]]), ([usage]) => usage);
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
  [...usages].map(([usage, frames]) => `${number(frames)} ${usage}`).join(", ") || "not managed";

function describeFrame(frame) {
  const { first, frames, usage } = extentAt(frame);
  const slab = tables.slabs.get(first);
  if (usage === "not managed") return "not managed: it is a hole, or belongs to the firmware, or was taken at boot";
  if (usage === "free") return `in the free order ${Math.log2(frames)} block at ${hex(first)}`;
  const pages = tables.mapped.get(first);
  if (pages) return `page ${hex(pages[0][1])} of ${spacesMapping(first)}`;
  return `${usage}, ${count(frames, "frame")} from ${hex(first)}`
    + (slab ? `; slab ${slabLetter({ frame: first, ...slab })} of ${slab.cache}, ${slab.taken} of ${slab.objects} objects taken` : "");
}

function pointAt(frame) {
  const index = Math.floor((frame - view.start) / view.cellFrames);
  const first = view.start + index * view.cellFrames;
  view.cursor = frame;
  view.nodes.forEach((node, other) => node.classList.toggle("cursor", other === index));
  for (const [zone, button] of zoneButtons) {
    const whole = view.cellFrames === MOST_CELL_FRAMES && view.start === 0;
    button.setAttribute("aria-pressed", whole ? zone === MEMORY : zone !== MEMORY && (zone[3] ?? [zone.slice(1)]).some(([from, to]) => from <= frame && frame < to));
  }
  const node = hasNodes && nodeOf(first) !== undefined ? `, on node ${nodeOf(first)}` : "";
  fill("cell", view.cellFrames === 1 ? `Frame ${hex(first)}${node}: ${describeFrame(first)}`
    : `Frames ${hex(first)}–${hex(first + view.cellFrames - 1)}: ${describeUsages(view.cells[index])}`);
}

function zoom(factor) {
  // Zooming in goes to the cell's first frame in use, since its letter stands for a frame in use.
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
const hasSpaces = data.steps.some(step => step.changes.some(([table]) => table === "mapped"));
fill("legend",
  [...OWNERS].filter(([usage]) => hasSpaces || !usage.endsWith(" page")).map(([usage, [style, letter]]) => usage === "free"
    ? element("li", "", element("b", style, "3"), "free, with its order")
    : element("li", "", element("b", style, letter), usage)),
  element("li", "", element("b", "lit"), "this step"));
lookAtZone(MEMORY);
