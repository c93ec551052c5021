// Finding labels that cannot be read: those that are cut off, covered, or too like their background.

// Each line of each piece of text that is meant to be seen, with its element and its rectangle.
function labels() {
  const found = [], walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT), span = new Range();
  while (walker.nextNode()) {
    const { data: words, parentElement: node } = walker.currentNode;
    if (!words.trim()) continue;
    span.selectNode(walker.currentNode);
    // The timeline and the shell's output can be scrolled, so only what they show now counts.
    const scroller = node.closest("#timeline, pre"), shown = scroller && box(scroller);
    for (const rectangle of span.getClientRects()) {
      const isScrolledAway = shown && (rectangle.top < shown.top || rectangle.bottom > shown.bottom || scroller.tagName === "PRE" && rectangle.right > shown.right);
      if (rectangle.width > 0 && !isScrolledAway) found.push({ words, node, rectangle });
    }
  }
  return found;
}

// A label must lie inside every box around it, but for the order of a free block, which may cross the map's cells.
function isCut({ node, rectangle }) {
  for (let outer = node.matches("#map b") ? byId("map") : node; outer !== document.body; outer = outer.parentElement) {
    const { left, right, top, bottom, width } = box(outer);
    if (width && (rectangle.left < left - 1 || rectangle.right > right + 1 || rectangle.top < top - 2 || rectangle.bottom > bottom + 2)) return true;
    if (outer.tagName === "NAV") break;
  }
  return rectangle.left < 0 || rectangle.right > document.documentElement.clientWidth;
}

// Whether another element is painted over the label's start, middle or end. Only labels in the window can be tested.
function isCovered({ node, rectangle: { left, right, top, bottom } }) {
  return [left + 1.5, (left + right) / 2, right - 1.5].map(x => document.elementFromPoint(x, (top + bottom) / 2))
    .some(over => over && !over.contains(node) && !node.contains(over));
}

// What is wrong with the labels, in words.
function unreadableLabels() {
  const found = labels().sort((a, b) => a.rectangle.top - b.rectangle.top), faults = [];
  found.forEach((label, index) => {
    const own = label.rectangle;
    if (isCut(label)) faults.push(`“${label.words}” is cut`);
    if (isCovered(label)) faults.push(`“${label.words}” is covered`);
    for (let next = index + 1; found[next]?.rectangle.top < own.bottom - 3; next++) {
      const { rectangle: other, words } = found[next];
      if (Math.min(own.right, other.right) - Math.max(own.left, other.left) > 1) faults.push(`“${label.words}” overlaps “${words}”`);
    }
  });
  return faults;
}

// The luminance of a computed colour, as WCAG 2 defines it.
function luminance(colour) {
  const [red, green, blue] = colour.match(/[\d.]+/g).map(it => it / 255).map(it => it <= 0.04045 ? it / 12.92 : ((it + 0.055) / 1.055) ** 2.4);
  return 0.2126 * red + 0.7152 * green + 0.0722 * blue;
}

// The labels whose contrast with the nearest plain background is below WCAG's 4.5 to 1.
function faintLabels() {
  return labels().filter(({ node }) => {
    let behind = node;
    while (getComputedStyle(behind).backgroundColor === "rgba(0, 0, 0, 0)") behind = behind.parentElement;
    const both = [getComputedStyle(node).color, getComputedStyle(behind).backgroundColor].map(colour => luminance(colour) + 0.05);
    return Math.max(...both) / Math.min(...both) < 4.5;
  }).map(({ words }) => `“${words}” is faint`);
}

function checkLayoutAt(steps) {
  for (const step of steps) {
    show(step);
    checkEqual(unreadableLabels(), [], "unreadable labels");
    check(document.documentElement.scrollWidth <= document.documentElement.clientWidth, "the page is wider than the window");
    checkEqual(all("section, table").filter(it => it.scrollWidth > it.clientWidth + 1).map(it => it.textContent), [], "panels that are too narrow");
  }
}

function checkContrastAt(steps) {
  for (const step of steps) {
    show(step);
    checkEqual(faintLabels(), [], "faint labels");
  }
}

// The checks above must notice each kind of fault when it is put there on purpose.
function checkThatFaultsAreFound() {
  for (const [markup, expected] of [
    ["<div style='width: 20px; overflow: hidden; white-space: nowrap'>a long label</div>", "“a long label” is cut"],
    ["<div>under</div><div style='position: relative; top: -19px; height: 19px; background: red'></div>", "“under” is covered"],
    ["<div>first</div><div style='margin-top: -17px'>second</div>", "“first” overlaps “second”"],
    ["<div style='color: #ddd'>pale</div>", "“pale” is faint"],
  ]) {
    byId("closeup").innerHTML = markup;
    check([...unreadableLabels(), ...faintLabels()].includes(expected), `it was not found that ${expected}`);
  }
}

// With the map scrolled into view, the buttons are in view too, and stay so as the steps go by.
function checkButtonsAndMapTogether() {
  show(1);
  byId("map").scrollIntoView({ block: "center" });
  for (let step = 0; step < 40; step++) {
    const cells = all("#map .cell");
    check([byId("back"), byId("next"), byId("sentence"), cells[0], cells.at(-1)].every(isInView), "the buttons and the map are not both in view");
    byId("next").click();
  }
}
