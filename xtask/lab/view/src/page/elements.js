// Making elements and words. Every panel uses these.

// Each usage's style and letter.
const OWNERS = new Map([
  ["free", ["free", ""]], ["per-CPU list", ["cpu-list", "c"]], ["in transit", ["in-transit", "»"]],
  ["pages", ["pages", "P"]], ["space page", ["space-page", "U"]], ["shared page", ["shared-page", "&"]],
  ["slab", ["slab", "S"]], ["heap", ["heap", "H"]],
  ["vmalloc", ["vmalloc", "V"]], ["arena", ["arena", "A"]], ["page table", ["page-table", "T"]],
  ["metadata", ["metadata", "M"]], ["set aside", ["set-aside", "X"]], ["not managed", ["hole", ""]],
]);
const styleOf = usage => (OWNERS.get(usage) ?? ["metadata"])[0];
const letterOf = usage => (OWNERS.get(usage) ?? ["", "?"])[1];

const flatten = children => children.flat(Infinity).filter(child => child !== null);

// The only way that elements are made. Strings become text nodes, so no name can be markup.
function element(tag, classes, ...children) {
  const node = document.createElement(tag);
  if (classes) node.className = classes;
  node.append(...flatten(children));
  return node;
}

// A button. After the page is redrawn, the button with the same `key` gets its focus.
function button(key, classes, words, action) {
  const node = element("button", classes, words);
  node.dataset.key = key;
  node.onclick = action;
  return node;
}

// A button that keeps `choice` in the close-up: a cache, perhaps with one of its slabs, or a task's arena.
const chooser = (words, choice, classes = "link") => button(JSON.stringify(choice), classes, words, () => choose(choice));

function withShare(node, part, whole) {
  node.style.setProperty("--part", `${whole ? 100 * part / whole : 0}%`);
  return node;
}

const byId = id => document.getElementById(id);
const fill = (id, ...children) => byId(id).replaceChildren(...flatten(children));
const range = length => Array.from({ length }, (_, index) => index);
const marked = (classes, isChanged) => isChanged ? `${classes} changed` : classes;
const headings = (...cells) => element("tr", "", cells.flat().map(cell => element("th", "", cell)));
const absent = (words, isChanged) => element("span", marked("absent", isChanged), words);

// A picture's key. Each entry is a sample's classes and its meaning.
const keyOf = entries => element("p", "key", entries.map(([classes, words]) => element("span", "", element("i", `chip ${classes}`), words)));

// The first `most` of `items`, each drawn by `draw`, and then a count of those that are left out.
const firstOf = (items, most, draw) => [items.slice(0, most).map(draw), items.length > most ? `and ${number(items.length - most)} more` : null];

const hex = value => "0x" + value.toString(16);
const number = value => value.toLocaleString("en");
const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;
const bytesOf = value => count(value, "byte");
const listOf = words => new Intl.ListFormat("en-GB").format(words);
const cpuName = cpu => `CPU ${cpu}${hasNodes ? ` (node ${data.cpuNodes[cpu]})` : ""}`;

function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${+(bytes / 1024 ** power).toFixed(1)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

const sizeOfFrames = frames => size(frames * FRAME_BYTES);
const sizeOfOrder = order => sizeOfFrames(2 ** order);
