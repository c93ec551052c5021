// The timeline, the keys, and drawing the whole page for one step.

// A long command lists only this many steps on either side of the current one.
const NEARBY_STEPS = 60;

function outputCloseup(step) {
  const { output, text } = data.commands[step.command];
  const node = element("pre", "", [`quarry> ${text}`, ...step.kind === "done" ? output : []].join("\n"));
  node.tabIndex = 0;
  return ["The shell", [node]];
}

function closeupOf(step) {
  if (chosen.cache !== undefined) return cacheCloseup({ subject: chosen.cache });
  if (chosen.arena) return arenaCloseup(chosen.arena);
  if (step.kind === "boot") {
    const entries = GLOSSARY.map(([word, meaning]) => element("li", "", element("b", "", word), `: ${meaning}`));
    return ["Words used here", [element("ul", "", entries)]];
  }
  if (step.kind.startsWith("cache.")) return cacheCloseup(step);
  if (step.kind.startsWith("arena.")) return arenaCloseup(step.task);
  if (step.kind.startsWith("medium.")) return mediumCloseup(step);
  if (step.kind.startsWith("space.")) return spacesCloseup(Number(step.subject), step.numbers[1]);
  if (step.kind.startsWith("compact.") || /^page\.(allocated|freed)$/.test(step.kind) && vacating()) return compactionCloseup(step);
  return (step.kind.startsWith("page.") && buddyCloseup(step)) || outputCloseup(step);
}

function timelineRow(index, classes, ...contents) {
  const row = element("li", classes, contents);
  if (index === position) row.setAttribute("aria-current", "step");
  row.onclick = () => go(index);
  return row;
}

function drawTimeline() {
  const rows = data.commands.flatMap(({ text, first, last, failed }) => {
    const summary = element("span", "quiet", ` ${count(last - first - 1, "step")}${failed ? ", failed" : ""}`);
    const rows = [timelineRow(first, "command", element("code", "", text), summary)];
    if (position < first || position > last) return rows;
    const from = Math.max(first + 1, position - NEARBY_STEPS), to = Math.min(last, position + NEARBY_STEPS);
    if (from > first + 1) rows.push(timelineRow(from - 1, "quiet", `… ${from - first - 1} earlier`));
    for (let index = from; index <= to; index++) rows.push(timelineRow(index, "", sentenceOf(data.steps[index])));
    if (to < last) rows.push(timelineRow(to + 1, "quiet", `… ${last - to} later`));
    return rows;
  });
  fill("timeline", timelineRow(0, "command", "After boot"), rows);
  centre(byId("timeline"), "[aria-current]");
}

// Scrolls `list`, and never the page, to put the row that `selector` finds in its middle.
function centre(list, selector) {
  const row = list?.querySelector(selector);
  if (row) list.scrollTop = row.offsetTop - (list.clientHeight - row.offsetHeight) / 2;
}

function draw() {
  const step = currentStep(), command = data.commands[step.command];
  const where = [`Step ${position} of ${data.steps.length - 1}`];
  if (command) where.push(command.text);
  const who = step.task === "0" ? "an interrupt handler" : `task ${tables.tasks.get(step.task)?.name ?? step.task}`;
  if (step.numbers) where.push(`on ${cpuName(step.cpu)}`, `in ${who}`);
  fill("where", where.join(" · "));
  fill("sentence", sentenceOf(step));
  fill("note", noteOn(step));
  const [title, contents] = closeupOf(step);
  fill("closeup-title", title);
  withSlidingObjects(() => fill("closeup", contents));
  centre(document.querySelector(".cpus"), ".here");
  fill("arenas", arenaRows());
  drawMap();
  drawFreeLists();
  drawCaches();
  drawTimeline();
  byId("slider").value = position;
  byId("back").setAttribute("aria-disabled", position === 0);
  byId("next").setAttribute("aria-disabled", position === data.steps.length - 1);
}

function go(index) {
  moveTo(Math.min(Math.max(index, 0), data.steps.length - 1));
  chosen = {};
  followStep();
  draw();
}

// Goes to the next step of `kind`, starting again from the top after the last.
function goToNext(kind) {
  const later = data.steps.findIndex((step, index) => index > position && step.kind === kind);
  const index = later < 0 ? data.steps.findIndex(step => step.kind === kind) : later;
  if (index >= 0) go(index);
}

const KEYS = new Map([
  ["ArrowRight", () => go(position + 1)], ["ArrowLeft", () => go(position - 1)],
  ["]", () => go(data.commands.find(({ first }) => first > position)?.first ?? Infinity)],
  ["[", () => go(data.commands.findLast(({ first }) => first < position)?.first ?? 0)],
  ["Home", () => go(0)], ["End", () => go(Infinity)],
  ["s", () => goToNext("page.split")], ["m", () => goToNext("page.merge")],
  ["+", () => zoom(1 / 2)], ["=", () => zoom(1 / 2)], ["-", () => zoom(2)],
]);

document.addEventListener("keydown", event => {
  // Many keyboards need AltGr, which counts as Ctrl and Alt, to type a bracket.
  if ((event.ctrlKey || event.altKey || event.metaKey) && !event.getModifierState("AltGraph")) return;
  const key = event.key.length === 1 ? event.key.toLowerCase() : event.key;
  const action = (event.target === byId("map") && MAP_KEYS.get(key)) || KEYS.get(key);
  if (!action) return;
  event.preventDefault();
  action();
});

byId("back").onclick = KEYS.get("ArrowLeft");
byId("next").onclick = KEYS.get("ArrowRight");
for (const word of ["split", "merge"]) {
  const button = byId(`next-${word}`), exists = data.steps.some(step => step.kind === `page.${word}`);
  button.onclick = () => goToNext(`page.${word}`);
  button.title = exists ? `Go to the next ${word}` : `These commands caused no ${word}`;
  button.setAttribute("aria-disabled", !exists);
}
byId("slider").max = data.steps.length - 1;
byId("slider").oninput = event => go(Number(event.target.value));
fill("machine", data.machine);

// `page.html#12` opens at step 12.
window.onhashchange = () => go(parseInt(location.hash.slice(1), 10) || 0);
window.onhashchange();
