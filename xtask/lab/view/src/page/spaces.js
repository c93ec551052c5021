// Address spaces with their shared frames, and compaction, which moves those frames.

const MOST_PAGES = 8, MOST_FRAMES_OF_A_PAGE = 8, MOST_NAMED_SPACES = 12;

// The frame of each page of each space.
function pageTables() {
  const spaces = new Map();
  for (const [frame, pages] of tables.mapped) {
    for (const [space, address] of pages) spaces.set(space, (spaces.get(space) ?? new Map()).set(address, frame));
  }
  return spaces;
}

// The spaces that map `frame`, in words.
function spacesMapping(frame) {
  const spaces = (tables.mapped.get(frame) ?? []).map(([space]) => String(space));
  const names = spaces.length > MOST_NAMED_SPACES ? [...spaces.slice(0, MOST_NAMED_SPACES), `${spaces.length - MOST_NAMED_SPACES} more`] : spaces;
  return spaces.length ? `space${spaces.length > 1 ? "s" : ""} ${listOf(names)}` : "no space";
}

// The pages of `space` around `address`. Each has every frame that some space maps at that page.
function spacesCloseup(space, address) {
  const spaces = pageTables(), changed = changedIn("mapped"), ownFrames = spaces.get(space) ?? new Map();
  const own = [...new Set([...ownFrames.keys(), ...address === undefined ? [] : [address]])].sort((a, b) => a - b);
  const from = Math.max(0, Math.min(own.indexOf(address) - 2, own.length - MOST_PAGES)), pages = own.slice(from, from + MOST_PAGES);
  const frameBox = frame => element("span", `frame ${styleOf(ownerOf(frame, "pages"))}${changed.has(frame) ? " moved" : ""}`,
    element("code", "", hex(frame)), ` in ${spacesMapping(frame)}`);
  const rows = pages.map(page => {
    const frames = [...new Set([...spaces].sort(([a], [b]) => a - b).map(([, table]) => table.get(page)))].filter(frame => frame !== undefined);
    if (frames.length > MOST_FRAMES_OF_A_PAGE) frames.sort((a, b) => changed.has(b) - changed.has(a));
    return element("tr", "", element("th", "", element("code", "", hex(page)), page === address ? " ◀" : null),
      element("td", "", element("div", "row", firstOf(frames, MOST_FRAMES_OF_A_PAGE, frameBox))));
  });
  const leftOut = own.length > pages.length ? ` Not drawn: ${number(own.length - pages.length)} of them.` : "";
  return ["Address spaces: the frames behind each page", [
    element("table", "pages-table", headings("Page", "Frames"), rows),
    element("p", "quiet", `Space ${space} has ${count(ownFrames.size, "page")} with a frame.${leftOut} `
      + "A shared frame is read-only, so that a write faults and makes a copy.")]];
}

// Each block that compaction tried to empty: its first and last steps, and the steps that moved a frame.
const evacuations = [];
data.steps.forEach(({ kind, event, command }, index) => {
  if (kind === "compact.begins") evacuations.push({ ...event, first: index, last: data.commands[command].last - 1, moves: [] });
  const latest = evacuations.at(-1);
  if (kind === "compact.moved") latest?.moves.push(index);
  if (kind === "compact.ends" && latest) latest.last = index;
});

const currentEvacuation = () => evacuations.findLast(({ first, last }) => first <= position && position <= last);

// The frames of a block, one cell each, and the usages that they have. The step's own frames are outlined.
function blockGrid(title, first, frames) {
  const { kind, event } = currentStep(), [start, length] = framesOf(currentStep()) ?? [0, 0];
  const isInStep = frame => kind === "compact.moved" ? frame === event.from || frame === event.to
    : !/^compact\.(begins|ends)$/.test(kind) && start <= frame && frame < start + length;
  const usages = countUsages(first, 1, frames).map(cell => [...cell.keys()][0] ?? "not managed");
  const cells = usages.map((usage, index) => {
    const node = element("i", `${styleOf(usage)}${isInStep(first + index) ? " moved" : ""}`);
    node.title = `${hex(first + index)}: ${usage}`;
    return node;
  });
  return { usages, picture: [element("h3", "", title), element("div", "grid", cells)] };
}

// The same two grids serve every step of one evacuation: the block, and the pageblock of the next move.
function compactionCloseup({ frame, order, frames, moves }) {
  const moved = moves.filter(index => index <= position).length;
  const grids = [blockGrid(`The ${sizeOfOrder(order)} at ${hex(frame)}: ${number(moved)} of ${count(frames, "frame")} moved`, frame, 2 ** order)];
  if (moves.length) {
    const target = alignDown(data.steps[moves.find(index => index >= position) ?? moves.at(-1)].event.to, PAGEBLOCK_FRAMES);
    grids.push(blockGrid(`The pageblock at ${hex(target)}, which they move to`, target, PAGEBLOCK_FRAMES));
  }
  const usages = new Set(grids.flatMap(grid => grid.usages));
  return ["Compaction", [grids.map(grid => grid.picture),
    keyOf([...OWNERS.keys()].filter(usage => usages.has(usage)).map(usage => [`swatch ${styleOf(usage)}`, usage])),
    element("p", "quiet", "Compaction allocates the block's free frames and the frames that it copies to, so those count as pages.")]];
}
