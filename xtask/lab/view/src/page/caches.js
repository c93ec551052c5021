// Caches, from each CPU's magazines down to the slabs.

const MOST_SLABS = 24, MOST_CPU_ROWS = 4;
const CPU_MAGAZINES = hasNodes ? ["loaded", "previous", "remote"] : ["loaded", "previous"];
const expanded = new Set();

const marked = (classes, isChanged) => isChanged ? `${classes} changed` : classes;

function slabsByPool() {
  const pools = new Map();
  for (const [frame, slab] of tables.slabs) {
    if (!pools.has(slab.cache)) pools.set(slab.cache, []);
    pools.get(slab.cache).push({ frame, ...slab });
  }
  pools.forEach(slabs => slabs.sort((a, b) => a.frame - b.frame));
  return pools;
}

// A gauge for each slab. Of many, those that changed come first and the rest wait behind a button.
function slabGauges(name, slabs, label) {
  const changed = changedIn("slabs"), key = `slabs of ${name}`;
  const shown = slabs.length <= MOST_SLABS || expanded.has(name) ? slabs
    : slabs.toSorted((a, b) => changed.has(b.frame) - changed.has(a.frame)).slice(0, MOST_SLABS);
  const gauges = shown.map(slab => {
    const { frame, taken, objects } = slab;
    const gauge = chooser(`${label(slab)}${taken}/${objects}`, { cache: name, slab: frame }, marked("gauge slab", changed.has(frame)));
    gauge.title = `The slab at frame ${hex(frame)}`;
    return withShare(gauge, taken, objects);
  });
  if (slabs.length > MOST_SLABS) {
    const button = element("button", "", expanded.has(name) ? "fewer" : `all ${slabs.length}`);
    button.dataset.key = key;
    button.onclick = () => {
      if (!expanded.delete(name)) expanded.add(name);
      draw();
      [...document.querySelectorAll("button")].findLast(other => other.dataset.key === key)?.focus();
    };
    gauges.push(button);
  }
  return element("div", "slabs", gauges);
}

// The close-up of a cache, at one of its steps or by choice: its title and contents.
function cacheCloseup({ subject: name, kind = "", cpu }) {
  const { bytes, rounds, pool } = tables.caches.get(name);
  const slabs = slabsByPool().get(pool) ?? [], places = whereabouts(pool), objects = { places, moved: movedObjects(pool, places) };
  const active = /slab|evacuate|moved|dropped/.test(kind) ? "slabs" : /defer|grace/.test(kind) ? "deferred" : /depot|unload/.test(kind) ? "depot" : kind && "magazines";
  const layer = (id, title, about, ...contents) => element("div", id === active ? "layer active" : "layer",
    element("h3", "", id === active ? `▶ ${title} ` : `${title} `, element("span", "quiet", about)), contents.flat());

  const row = index => element("tr", index === cpu ? "here" : "",
    element("th", "", `CPU ${index}${index === cpu ? " ◀" : ""}`, hasNodes ? element("small", "", `on node ${data.cpuNodes[index]}`) : null),
    CPU_MAGAZINES.map(which => element("td", "", magazinePicture(`${which} ${index} 0 ${name}`, objects))));
  const isShown = index => data.cpus <= MOST_CPU_ROWS || index === cpu
    || CPU_MAGAZINES.some(which => tables.rounds.has(`${which} ${index} 0 ${name}`));
  const cpus = range(data.cpus).filter(isShown).map(row), without = data.cpus - cpus.length;
  const upper = [
    layer("magazines", "Magazines", "free objects that a CPU takes without a lock",
      without < data.cpus ? element("div", "cpus", element("table", "", headings("", CPU_MAGAZINES), cpus)) : null,
      without ? element("p", "absent", `${count(without, without < data.cpus ? "other CPU" : "CPU")}: no magazine`) : null),
    layer("depot", "Depot", "full magazines, shared by all CPUs",
      NODES.map(node => depotPicture(name, node, objects)), emptyingPicture(name, objects)),
  ];
  const isDeferring = active === "deferred" || [...places.values()].some(({ style }) => style === "deferred");
  const lower = layer("slabs", "Slabs", pool === name ? "where every object really lies" : `shared with ${pool}`,
    !slabs.length ? element("span", "absent", "none") : slabPictures(name, slabs, objects));
  const hasMagazines = rounds || /magazine|depot|remote|pop|push/.test(kind);
  return [`Cache ${name}` + (bytes ? `: objects of ${count(bytes, "byte")}` : ""), [
    describeMoves(objects),
    layer("users", "In use", "", heapOfChips(objects, "used")),
    isDeferring ? layer("deferred", "Deferred", "freed, but a reader may still be looking", heapOfChips(objects, "deferred")) : null,
    ...hasMagazines ? upper : [], lower,
    hasMagazines ? null : element("p", "quiet", "This one has no magazines: objects come straight from its slabs.")]];
}

// A cache's cells for each CPU and for the depot, summed over the nodes. A dash is no magazine at all.
function magazineCells(name, magazines) {
  const sum = (place, cpu) => {
    const found = magazines.filter(it => it.place === place && (cpu === undefined || it.at === cpu));
    return found.length ? found.reduce((objects, it) => objects + it.rounds.length, 0) : "–";
  };
  const changed = [...changedIn("rounds").keys()].map(parseMagazineKey).filter(it => it.cache === name);
  const pairs = range(data.cpus).map(cpu => {
    const words = CPU_MAGAZINES.map(which => sum(which, cpu));
    return element("td", marked("rounds", changed.some(it => CPU_MAGAZINES.includes(it.place) && it.at === cpu)),
      words.every(word => word === "–") ? element("span", "absent", "none") : words.join(" + "));
  });
  const racked = magazines.filter(it => it.place === "depot").length;
  return [...pairs, element("td", marked("rounds", changed.some(it => it.place === "depot")), `${racked ? sum("depot") : 0} in ${racked}`)];
}

function drawCaches() {
  const pools = slabsByPool(), magazines = Map.groupBy(tables.rounds.values(), it => it.cache);
  const caches = [...tables.caches].sort(([a], [b]) => a.localeCompare(b, "en", { numeric: true }));
  const isIdle = ([, { pool }]) => !pools.has(pool);
  const rows = caches.filter(cache => !isIdle(cache)).map(([name, { bytes, rounds, pool }]) => element("tr", "",
    element("th", "", chooser(name, { cache: name })),
    element("td", "", bytes ? size(bytes) : "?"),
    !rounds ? range(data.cpus + 1).map(() => element("td", "")) : magazineCells(name, magazines.get(name) ?? []),
    element("td", "", pool === name ? slabGauges(name, pools.get(pool), () => "") : `shares those of ${pool}`)));
  const heading = (title, detail) => element("span", "", title, element("small", "", detail));
  fill("caches", headings("Cache", "Object", range(data.cpus).map(cpu => heading(cpuName(cpu), CPU_MAGAZINES.join(" + "))),
    heading("Depot", "objects in magazines"), heading("Slabs", "objects out, of all that fit")), rows);
  const idle = caches.filter(isIdle).map(([name]) => name);
  fill("idle-caches", idle.length ? `With no slabs at present: ${idle.join(", ")}.` : "");
}
