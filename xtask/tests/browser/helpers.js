// These scripts run in the page, so they can use its functions. A check that fails throws an error.

function check(holds, what) {
  if (!holds) throw new Error(`step ${position} (${currentStep().kind}), ${innerWidth} px: ${what}\n${text("sentence")}\n${text("note")}`);
}

function checkEqual(found, expected, what) {
  check(JSON.stringify(found) === JSON.stringify(expected), `${what}: found ${JSON.stringify(found)}, expected ${JSON.stringify(expected)}`);
}

const all = selector => [...document.querySelectorAll(selector)];
const text = id => byId(id).textContent;
const box = node => node.getBoundingClientRect();
const commandCalled = words => data.commands.find(command => command.text === words);

// The steps whose kind matches `pattern`, in `command` or anywhere. It is an error if there are none.
function stepsOf(pattern, { first, last } = { first: 0, last: Infinity }) {
  const found = range(data.steps.length).filter(index => index >= first && index <= last && new RegExp(`^(${pattern})$`).test(data.steps[index].kind));
  check(found.length, `there is no ${pattern}`);
  return found;
}

// The first and the last step of each kind.
const stepsOfEachKind = () => [...new Set([...Map.groupBy(range(data.steps.length), index => data.steps[index].kind).values()]
  .flatMap(steps => [steps[0], steps.at(-1)]))].sort((a, b) => a - b);

// Whether the middle of `node` is in the window, with nothing over it.
function isInView(node) {
  const { x, y, width, height } = box(node);
  return node.contains(document.elementFromPoint(x + width / 2, y + height / 2));
}
