// The guest's state at the current step, and questions about it.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const FRAME_BYTES = 4096, TOP_ORDER = 10, TOP_FRAMES = 1024, PAGEBLOCK_ORDER = 9, PAGEBLOCK_FRAMES = 512;

const tables = Object.fromEntries(
  ["extents", "pageblocks", "offline", "slabs", "slots", "caches", "magazines", "pending", "tasks", "arenas", "mapped"]
    .map(name => [name, new Map()]));
let position = -1;

function parseMagazineKey(key) {
  const [, place, at, node, cache] = key.match(/^(\w+) (\d+) (\d+) (.*)$/s);
  return { place, at: Number(at), node: Number(node), cache };
}

const cpuMagazineKey = (cache, place, cpu) => `${place} ${cpu} 0 ${cache}`;

function setRow(table, key, row) {
  if (table === "magazines" && row) row = { ...row, ...parseMagazineKey(key) };
  if (row === null) tables[table].delete(key); else tables[table].set(key, row);
}

function moveTo(target) {
  while (position < target) {
    for (const [table, key, , row] of data.steps[++position].changes) setRow(table, key, row);
  }
  while (position > target) {
    for (const [table, key, old] of data.steps[position--].changes) setRow(table, key, old);
  }
}

const currentStep = () => data.steps[position];
const currentCommand = () => data.commands[currentStep().command];

// Returns what `look` finds in the state before the current step.
function beforeStep(look) {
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

// The nearest step of the current one's CPU and command that `isWanted`, looking from `start` in `direction`.
function findOnThisCpu(start, direction, isWanted = () => true) {
  const { first, last } = currentCommand();
  for (let index = start; index > first && index < last; index += direction) {
    if (data.steps[index].cpu === currentStep().cpu && isWanted(data.steps[index])) return data.steps[index];
  }
  return null;
}

const previousOnThisCpu = () => findOnThisCpu(position - 1, -1);
const nextOnThisCpu = () => findOnThisCpu(position + 1, 1);

const alignDown = (frame, frames) => frame - frame % frames;
const frameOf = address => Math.floor(address / FRAME_BYTES);

// The nodes that have memory.
const NODES = [...new Set(data.ram.map(([, , node]) => node))].sort((a, b) => a - b);
const hasNodes = new Set([...NODES, ...data.cpuNodes]).size > 1;
const nodeOf = frame => data.ram.find(([first, end]) => first <= frame && frame < end)?.[2];
const zoneOf = frame => data.zones.find(([, first, end]) => first <= frame && frame < end)?.[0];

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
  for (const [first, { frames, usage }] of tables.extents) {
    if (first <= frame && frame < first + frames) return { first, frames, usage };
  }
  return nodeOf(frame) === undefined ? { first: frame, frames: 1, usage: "not managed" }
    : { first: alignDown(frame, TOP_FRAMES), frames: TOP_FRAMES, usage: "free" };
}

// For each of `count` cells of `size` frames from `start`, how many frames each usage has there.
function countUsages(start, size, count) {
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
    if (usage === "free" || first >= start + size * count || first + frames <= start) continue;
    add(first, first + frames, ownerOf(first, usage), 1);
    add(first, first + frames, "free", -1);
  }
  return cells;
}
