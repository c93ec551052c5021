// The timeline, the keys and the address, and drawing the whole page for one step.

// A long command lists only this many steps on either side of the current one.
const NEARBY_STEPS = 60;

// The kinds of step that each button and key goes to.
const SEARCHES = { split: ["page.split"], merge: ["page.merge"], move: ["compact.moved", "cache.moved"] };

// What the reader has asked to keep in the close-up: `cache` and perhaps `slab`, or `arena`.
let chosen = {};

const hasChoice = () => chosen.cache !== undefined || chosen.arena !== undefined;

function outputCloseup(step) {
  const { output, text, failed, stopped } = currentCommand();
  // An error's message is wrapped. Other output may be a table, so it keeps its lines.
  const printed = step.kind === "end" && output.length ? element("pre", failed || stopped ? "wrapped" : "", output.join("\n")) : null;
  if (printed) Object.assign(printed, { tabIndex: 0 }).dataset.key = "output";
  return ["The shell", [element("pre", "wrapped", `quarry> ${text}`), printed]];
}

// The close-up's title and contents.
function closeupOf(step) {
  const { kind, event } = step, evacuation = currentEvacuation();
  if (chosen.cache !== undefined) return cacheCloseup(chosen.cache, chosen.slab);
  if (chosen.arena !== undefined) return arenaCloseup(chosen.arena);
  if (step.command === undefined) {
    return ["Words used here", [element("ul", "", GLOSSARY.map(([word, meaning]) => element("li", "", element("b", "", word), `: ${meaning}`)))]];
  }
  if (evacuation && /^(page|compact)\./.test(kind)) return compactionCloseup(evacuation);
  if (kind.startsWith("cache.")) return cacheCloseup(event.subject);
  if (kind.startsWith("arena.")) return arenaCloseup(step.task);
  if (kind === "medium.take" || kind === "medium.give") return blockCloseup(step);
  if (kind.startsWith("medium.")) return spanCloseup(step);
  if (kind.startsWith("space.")) return spacesCloseup(Number(event.subject), event.address);
  return (kind.startsWith("page.") && buddyCloseup(step)) || outputCloseup(step);
}

function timelineRow(index, classes, ...contents) {
  const row = element("li", classes, contents);
  if (index === position) row.setAttribute("aria-current", "step");
  row.onclick = () => go(index);
  return row;
}

function commandRows(command) {
  const { text, first, last, failed, stopped } = command;
  const summary = element("span", "quiet", ` ${describeStepCount(command)}${stopped ? "; did not finish" : failed ? "; failed" : ""}`);
  const rows = [timelineRow(first, "command", element("code", "", text), summary)];
  if (data.steps[first - 1].kind === "background") rows.unshift(timelineRow(first - 1, "command", sentenceOf(data.steps[first - 1])));
  if (position < first || position > last) return rows;
  const from = Math.max(first + 1, position - NEARBY_STEPS), to = Math.min(last, position + NEARBY_STEPS);
  if (from > first + 1) rows.push(timelineRow(from - 1, "quiet", `… ${number(from - first - 1)} earlier`));
  for (let index = from; index <= to; index++) rows.push(timelineRow(index, "", sentenceOf(data.steps[index])));
  if (to < last) rows.push(timelineRow(to + 1, "quiet", `… ${number(last - to)} later`));
  return rows;
}

function drawTimeline() {
  fill("timeline", timelineRow(0, "command", "After boot"), data.commands.map(commandRows),
    data.notRun.map(text => element("li", "command not-run", element("code", "", text), element("span", "quiet", " not run"))));
  // This scrolls only the list. `scrollIntoView` would scroll the page too.
  const list = byId("timeline"), row = list.querySelector("[aria-current]");
  list.scrollTop = row.offsetTop - (list.clientHeight - row.offsetHeight) / 2;
}

function describePosition(step) {
  const parts = [`Step ${position} of ${data.steps.length - 1}`, currentCommand()?.text];
  const who = step.task === "0" ? "an interrupt handler" : `task ${tables.tasks.get(step.task)?.name ?? step.task}`;
  if (step.event) parts.push(`on ${cpuName(step.cpu)}`, `in ${who}`);
  return parts.filter(Boolean).join(" · ");
}

// The height of the part of the header that stays at the top of the window.
function headerHeight() {
  const height = document.querySelector("header").offsetHeight || byId("toolbar").offsetHeight;
  document.documentElement.style.setProperty("--header-height", `${height}px`);
  return height;
}

// Runs `redraw`, and keeps the focus and the panel in the middle of the window where they were.
function keepingPlace(redraw) {
  const focused = document.activeElement, panel = focused.closest("section"), top = node => node.getBoundingClientRect().top;
  const wasInView = panel && top(focused) >= headerHeight() && top(focused) < innerHeight;
  const middle = scrollY > 0 && [...document.querySelectorAll("section")].find(it => it.getBoundingClientRect().bottom > (headerHeight() + innerHeight) / 2);
  const topBefore = middle && top(middle);
  redraw();
  headerHeight();
  if (middle) scrollBy(0, top(middle) - topBefore);
  if (!panel) return;
  if (!focused.isConnected || focused.hidden) {
    const twin = [...panel.querySelectorAll("[data-key]")].find(other => other.dataset.key === focused.dataset.key);
    const heading = Object.assign(panel.querySelector("h2"), { tabIndex: -1 });
    (twin ?? heading).focus({ preventScroll: true });
  }
  if (wasInView && top(document.activeElement) < headerHeight()) document.activeElement.scrollIntoView({ block: "nearest" });
}

function draw() {
  const step = currentStep(), [title, contents] = closeupOf(step);
  keepingPlace(() => {
    fill("sentence", sentenceOf(step));
    fill("note", noteOn(step));
    fill("where", describePosition(step));
    fill("closeup-title", title);
    byId("unchoose").hidden = !hasChoice();
    withSlidingObjects(() => fill("closeup", contents));
    drawMap();
    drawFreeLists();
    drawCaches();
    drawArenas();
    drawTimeline();
    fitBarLabels();
  });
  byId("slider").value = position;
  byId("back").setAttribute("aria-disabled", position === 0);
  byId("next").setAttribute("aria-disabled", position === data.steps.length - 1);
}

// The address holds the step and the choice, as in `page.html#12&cache=demo`, so a reload keeps both.
function saveAddress() {
  const choice = String(new URLSearchParams(chosen));
  history.replaceState(null, "", `#${position}${choice && "&"}${choice}`);
}

function loadAddress() {
  const fields = new URLSearchParams(location.hash.slice(1));
  chosen = fields.has("cache") ? { cache: fields.get("cache") } : fields.has("arena") ? { arena: fields.get("arena") } : {};
  if (fields.has("slab")) chosen.slab = Number(fields.get("slab"));
  show(parseInt(location.hash.slice(1), 10) || 0);
}

function show(index) {
  moveTo(Math.min(Math.max(index, 0), data.steps.length - 1));
  followStep();
  draw();
}

// Browsers ignore a page that changes its address very often, so that waits until a key is released.
let isKeyRepeating = false;

function go(index) {
  show(index);
  if (!isKeyRepeating) saveAddress();
}

// Keeps `choice` in the close-up, and shows its frames on the map.
function choose(choice) {
  chosen = choice;
  const slab = choice.slab ?? slabsByPool().get(tables.caches.get(choice.cache)?.pool)?.[0].frame, [chunk] = arenaOf(choice.arena).chunks;
  bringIntoView(slab !== undefined ? [slab, extentAt(slab).frames] : chunk && framesAt(chunk.address, chunk.bytes));
  draw();
  saveAddress();
  if (hasChoice()) byId("closeup-title").focus();
}

// Goes to the next step of one of `kinds`, starting again from the top after the last.
function goToNext(kinds) {
  const isWanted = step => kinds.includes(step.kind);
  const later = data.steps.findIndex((step, index) => index > position && isWanted(step));
  const index = later < 0 ? data.steps.findIndex(isWanted) : later;
  if (index >= 0) go(index);
}

const KEYS = new Map([
  ["ArrowRight", () => go(position + 1)], ["ArrowLeft", () => go(position - 1)],
  ["]", () => go(data.commands.find(({ first }) => first > position)?.first ?? Infinity)],
  ["[", () => go(data.commands.findLast(({ first }) => first < position)?.first ?? 0)],
  ["Home", () => go(0)], ["End", () => go(Infinity)], ["Escape", () => choose({})],
  ["s", () => goToNext(SEARCHES.split)], ["m", () => goToNext(SEARCHES.merge)], ["v", () => goToNext(SEARCHES.move)],
  ["+", () => zoom(1 / 2)], ["=", () => zoom(1 / 2)], ["-", () => zoom(2)],
]);

document.addEventListener("keydown", event => {
  // Many keyboards need AltGr, which counts as Ctrl and Alt, to type a bracket.
  if ((event.ctrlKey || event.altKey || event.metaKey) && !event.getModifierState("AltGraph")) return;
  const { target } = event, key = event.key.length === 1 ? event.key.toLowerCase() : event.key;
  // The arrow keys scroll output that is wider than its panel.
  if (key.startsWith("Arrow") && target.tagName === "PRE" && target.scrollWidth > target.clientWidth) return;
  const action = (target === byId("map") && MAP_KEYS.get(key)) || KEYS.get(key);
  if (!action) return;
  event.preventDefault();
  isKeyRepeating = event.repeat;
  action();
});

document.addEventListener("keyup", () => {
  if (isKeyRepeating) saveAddress();
  isKeyRepeating = false;
});

byId("back").onclick = KEYS.get("ArrowLeft");
byId("next").onclick = KEYS.get("ArrowRight");
byId("unchoose").onclick = KEYS.get("Escape");
for (const [word, kinds] of Object.entries(SEARCHES)) {
  const search = byId(`next-${word}`), exists = data.steps.some(step => kinds.includes(step.kind));
  search.onclick = () => goToNext(kinds);
  search.title = exists ? `Go to the next ${word}` : `These commands caused no ${word}`;
  search.setAttribute("aria-disabled", !exists);
}
byId("slider").max = data.steps.length - 1;
byId("slider").oninput = event => show(Number(event.target.value));
byId("slider").onchange = saveAddress;
fill("machine", data.machine);

window.onresize = () => {
  headerHeight();
  fitBarLabels();
};
window.onhashchange = loadAddress;
loadAddress();
