// Caches: the table of all of them, and the close-up of one, from its users down to its slabs.

const MOST_GAUGES = 24, MOST_CPUS = 8;
const CPU_MAGAZINES = hasNodes ? ["loaded", "previous", "remote"] : ["loaded", "previous"];

// The caches for which the reader has asked to see every slab's gauge.
const expandedCaches = new Set();

function slabsByPool() {
  const pools = Map.groupBy([...tables.slabs].map(([frame, slab]) => ({ frame, ...slab })), slab => slab.cache);
  pools.forEach(slabs => slabs.sort((a, b) => a.frame - b.frame));
  return pools;
}

// A gauge for each slab. Of many, those that changed come first, and a button shows the rest.
function slabGauges(name, slabs) {
  const changed = changedIn("slabs"), isExpanded = expandedCaches.has(name);
  const shown = slabs.length <= MOST_GAUGES || isExpanded ? slabs
    : slabs.toSorted((a, b) => changed.has(b.frame) - changed.has(a.frame)).slice(0, MOST_GAUGES);
  const gauges = shown.map(slab => {
    const { frame, taken, objects } = slab;
    const gauge = chooser(`${slabLetter(slab)} ${taken}/${objects}`, { cache: name, slab: frame }, marked("gauge slab", changed.has(frame)));
    gauge.title = `The slab at frame ${hex(frame)}`;
    return withShare(gauge, taken, objects);
  });
  const toggle = () => {
    if (!expandedCaches.delete(name)) expandedCaches.add(name);
    draw();
  };
  return element("div", "row tight", gauges,
    slabs.length > MOST_GAUGES ? button(`slabs of ${name}`, "link", isExpanded ? "show fewer" : `show all ${slabs.length}`, toggle) : null);
}

// The CPUs that have a magazine of the cache, or had one before this step.
function cpusWithMagazines(name) {
  const changed = changedIn("magazines");
  return range(data.cpus).filter(cpu => CPU_MAGAZINES.map(place => cpuMagazineKey(name, place, cpu))
    .some(key => tables.magazines.has(key) || changed.has(key)));
}

// A row for each CPU that has a magazine, and for `activeCpu`.
function cpuRows(name, activeCpu, objects) {
  const owners = cpusWithMagazines(name).filter(cpu => cpu !== activeCpu);
  const shown = [...activeCpu === undefined ? [] : [activeCpu], ...owners].slice(0, MOST_CPUS).sort((a, b) => a - b);
  const hidden = owners.filter(cpu => !shown.includes(cpu)).length, without = data.cpus - shown.length - hidden;
  return [
    shown.map(cpu => element("div", "row", element("b", "", `${cpuName(cpu)}${cpu === activeCpu ? " ◀" : ""}`),
      CPU_MAGAZINES.map(place => element("span", "", `${place} `, magazinePicture(cpuMagazineKey(name, place, cpu), objects))))),
    hidden ? element("p", "absent", `Not drawn: the magazines of ${count(hidden, "more CPU")}.`) : null,
    without ? element("p", "absent", shown.length ? `${count(without, "other CPU")}: no magazine` : "No CPU has a magazine.") : null,
  ];
}

// The layer of a cache in which a step of this `kind` happens.
function layerOf(kind) {
  return /slab|evacuate|moved|dropped/.test(kind) ? "slabs" : /defer|grace/.test(kind) ? "deferred" : /depot|unload/.test(kind) ? "depot" : "magazines";
}

// The close-up of a cache: its title and contents. The slab at `chosenSlab` is drawn first.
function cacheCloseup(name, chosenSlab) {
  if (!tables.caches.has(name)) return [`Cache ${name}`, [element("p", "absent", "This cache does not exist at this step.")]];
  const { bytes, rounds, pool } = tables.caches.get(name), step = currentStep();
  const isOwnStep = step.kind.startsWith("cache.") && [name, pool].includes(step.event.subject), active = isOwnStep && layerOf(step.kind);
  const slabs = slabsByPool().get(pool) ?? [], places = objectPlaces(pool), objects = { places, moved: movedObjects(pool, places) };
  const layer = (id, title, about, ...contents) => element("div", id === active ? "layer active" : "layer",
    element("h3", "", id === active ? `▶ ${title} ` : `${title} `, element("span", "quiet", about)), contents);
  const hasAny = style => [...places.values()].some(place => place.style === style);
  const hasMagazines = rounds > 0 || active === "magazines" || active === "depot";
  return [`Cache ${name}` + (bytes ? `: objects of ${bytesOf(bytes)}` : ""), [
    describeMoves(objects),
    layer("users", "In use", "", chipsWithStyle(objects, "used")),
    active === "deferred" || hasAny("deferred")
      ? layer("deferred", "Deferred", "freed, but kept until every reader has finished", chipsWithStyle(objects, "deferred")) : null,
    hasMagazines ? [
      layer("magazines", "Magazines", "free objects that a CPU takes without a lock", cpuRows(name, isOwnStep ? step.cpu : undefined, objects)),
      layer("depot", "Depot", "magazines that the CPUs share", depotRows(name, objects)),
    ] : element("p", "summary quiet", "This cache has no magazines, so objects come straight from its slabs."),
    hasAny("returning") ? layer("returning", "Returning", "on the way back to their slabs", chipsWithStyle(objects, "returning")) : null,
    layer("slabs", "Slabs", pool === name ? "the memory that holds the objects" : `shared with ${pool}`,
      slabs.length ? slabPictures(name, slabs, chosenSlab, objects) : absent("none")),
  ]];
}

// How many objects are in each CPU's magazines and in the depots. A dash stands for no magazine.
function magazineCounts(name) {
  const changed = changedIn("magazines");
  const cpus = cpusWithMagazines(name).map(cpu => {
    const keys = CPU_MAGAZINES.map(place => cpuMagazineKey(name, place, cpu));
    const counts = keys.map(key => tables.magazines.get(key)?.rounds.length ?? "–");
    return element("span", marked("", keys.some(key => changed.has(key))), `CPU ${cpu}: ${counts.join(" + ")}`);
  });
  const isInDepot = magazine => magazine.cache === name && magazine.place === "depot";
  const inDepots = [...tables.magazines.values()].filter(isInDepot).flatMap(magazine => magazine.rounds).length;
  const isChanged = [...changed.keys()].map(parseMagazineKey).some(isInDepot);
  return [cpus, inDepots || isChanged ? element("span", marked("", isChanged), `depot: ${inDepots}`) : null];
}

function drawCaches() {
  const pools = slabsByPool();
  const caches = [...tables.caches].sort(([a], [b]) => a.localeCompare(b, "en", { numeric: true }));
  const { withSlabs = [], idle = [] } = Object.groupBy(caches, ([, { pool }]) => pools.has(pool) ? "withSlabs" : "idle");
  fill("caches", withSlabs.map(([name, { bytes, pool }]) => element("li", "",
    element("div", "", chooser(name, { cache: name }), bytes ? ` ${size(bytes)}` : null),
    element("div", "row", magazineCounts(name)),
    pool === name ? slabGauges(name, pools.get(pool)) : element("div", "", `shares the slabs of ${pool}`))));
  fill("idle-caches", idle.length ? `These caches have no slab at this step: ${idle.map(([name]) => name).join(", ")}.` : "");
}

fill("caches-key", `the objects in each CPU's magazines (${CPU_MAGAZINES.join(" + ")}), and how many have been taken from each slab`);
