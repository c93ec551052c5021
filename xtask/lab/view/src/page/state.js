// The guest's state at the chosen step, and helpers that every panel uses.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const FRAME_BYTES = 4096, TOP_ORDER = 10, TOP_FRAMES = 1024, PAGEBLOCK_FRAMES = 512;

// Each usage's style and letter.
const OWNERS = new Map([
  ["free", ["free", ""]], ["per-CPU list", ["cpu-list", "c"]], ["in transit", ["moving", "»"]],
  ["pages", ["pages", "P"]], ["space page", ["space-page", "U"]], ["shared page", ["shared-page", "&"]],
  ["slab", ["slab", "S"]], ["heap", ["heap", "H"]],
  ["vmalloc", ["vmalloc", "V"]], ["arena", ["arena", "A"]], ["page table", ["page-table", "T"]],
  ["metadata", ["metadata", "M"]], ["set aside", ["set-aside", "X"]], ["not managed", ["hole", ""]],
]);
const styleOf = usage => (OWNERS.get(usage) ?? ["metadata"])[0];
const letterOf = usage => (OWNERS.get(usage) ?? ["", "?"])[1];

const tables = {
  extents: new Map(), pageblocks: new Map(), slabs: new Map(), caches: new Map(),
  tasks: new Map(), slots: new Map(), rounds: new Map(), arenas: new Map(), aside: new Map(), mapped: new Map(),
};
let position = -1;
// What the reader has asked to see close up, until the next step: a cache, with a slab, or an arena.
let chosen = {};

function parseMagazineKey(key) {
  const [, place, at, node, cache] = key.match(/^(\w+) (\d+) (\d+) (.*)$/s);
  return { place, at: Number(at), node: Number(node), cache };
}

function put(table, key, row) {
  if (table === "rounds" && row) row = { ...row, ...parseMagazineKey(key) };
  if (row === null) tables[table].delete(key); else tables[table].set(key, row);
}

function moveTo(target) {
  while (position < target) {
    for (const [table, key, , row] of data.steps[++position].changes) put(table, key, row);
  }
  while (position > target) {
    for (const [table, key, old] of data.steps[position--].changes) put(table, key, old);
  }
}

const currentStep = () => data.steps[position];

const usedTables = new Set(data.steps.flatMap(step => step.changes.map(([table]) => table)));
const everHas = table => usedTables.has(table);

function atPreviousStep(look) {
  const here = position;
  moveTo(Math.max(here - 1, 0));
  const seen = look();
  moveTo(here);
  return seen;
}

// The rows of `table` that the current step changed, each with what it held before.
function changedIn(table) {
  const changes = position === 0 ? [] : currentStep().changes;
  return new Map(changes.filter(change => change[0] === table).map(([, key, old]) => [key, old]));
}

const alignDown = (frame, frames) => frame - frame % frames;

// The nodes that have memory.
const NODES = [...new Set(data.ram.map(([, , node]) => node))].sort((a, b) => a - b);
const hasNodes = new Set([...NODES, ...data.cpuNodes]).size > 1;
const nodeOf = frame => data.ram.find(([first, end]) => first <= frame && frame < end)?.[2];
const cpuName = cpu => `CPU ${cpu}${hasNodes ? ` (node ${data.cpuNodes[cpu]})` : ""}`;

// To the page allocator, a frame of an address space is a page like any other.
function ownerOf(frame, usage) {
  const sharers = usage === "pages" && tables.mapped.get(frame)?.length;
  return sharers ? sharers > 1 ? "shared page" : "space page" : usage;
}

// The extent that holds `frame`. Managed frames with no row are in a free top-order block.
function extentAt(frame) {
  for (let first = frame; first > frame - TOP_FRAMES; first--) {
    const row = tables.extents.get(first);
    if (row && first + row.frames > frame) return { first, frames: row.frames, usage: ownerOf(first, row.usage) };
  }
  return data.ram.some(([first, end]) => first <= frame && frame < end)
    ? { first: alignDown(frame, TOP_FRAMES), frames: TOP_FRAMES, usage: "free" }
    : { first: frame, frames: 1, usage: "not managed" };
}

// For each of `count` cells of `size` frames from `start`, the frames that each usage has there.
function census(start, size, count) {
  const cells = Array.from({ length: count }, () => new Map());
  const add = (first, end, usage, sign) => {
    const from = Math.max(0, Math.floor((first - start) / size));
    for (let index = from; index < count && start + index * size < end; index++) {
      const low = start + index * size;
      const frames = Math.min(end, low + size) - Math.max(first, low);
      const total = (cells[index].get(usage) ?? 0) + sign * frames;
      if (total) cells[index].set(usage, total); else cells[index].delete(usage);
    }
  };
  for (const [first, end] of data.ram) add(first, end, "free", 1);
  for (const [first, { frames, usage }] of tables.extents) {
    if (usage === "free") continue;
    if (first >= start + size * count || first + frames <= start) continue;
    add(first, first + frames, ownerOf(first, usage), 1);
    add(first, first + frames, "free", -1);
  }
  return cells;
}

// The only way that elements are made. Strings become text nodes, so no name can be markup.
function element(tag, classes, ...children) {
  const node = document.createElement(tag);
  if (classes) node.className = classes;
  node.append(...children.flat().filter(child => child !== null));
  return node;
}

// A button that puts `choice` in the close-up.
function chooser(words, choice, classes = "link") {
  const button = element("button", classes, words);
  button.onclick = () => {
    chosen = choice;
    followStep();
    draw();
    byId("closeup-title").focus();
  };
  return button;
}

function withShare(node, part, whole) {
  node.style.setProperty("--part", `${whole ? 100 * part / whole : 0}%`);
  return node;
}

const byId = id => document.getElementById(id);
const fill = (id, ...children) => byId(id).replaceChildren(...children.flat().filter(child => child !== null));
const hex = number => "0x" + number.toString(16);
const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
const range = length => Array.from({ length }, (_, index) => index);
const headings = (...cells) => element("tr", "", cells.flat().map(cell => element("th", "", cell)));

function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${+(bytes / 1024 ** power).toFixed(1)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

const sizeOfFrames = frames => size(frames * FRAME_BYTES);
