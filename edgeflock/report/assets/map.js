// Draws the map from what SiteMap.for_script gives. Names only ever become text nodes.
(() => {
  "use strict";
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("map-data").textContent);
  const [svg, slider, policyPicker, itemPicker, colourPicker] =
    ["network", "slot", "policy", "item", "colour"].map(byId);
  const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
  const largest = (values) => values.reduce((a, b) => Math.max(a, b), 0);

  function add(parent, name, attributes = {}) {
    const element = parent.appendChild(document.createElementNS(svg.namespaceURI, name));
    for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
    return element;
  }

  const few = data.sites.length <= 150;
  const LETTER_PIXELS = 12;
  const mostLoad = largest(data.load.map(largest));
  const mostHeld = largest(data.count.flat().map(largest));
  const extent = [0, 1].map((axis) => largest(data.places.map((place) => place[axis])));
  const view = { centre: extent.map((length) => length / 2), zoom: 1 };
  let chosenSite = data.load.at(-1).indexOf(largest(data.load.at(-1)));

  const [wholeLinks, loadedLinks] = [add(svg, "path"), add(svg, "g", { class: "load" })];
  const cutLinks = add(svg, "path", { class: "cut" });
  const users = add(svg, "path", { class: "users" });
  const dots = data.places.map(([cx, cy], site) => {
    const dot = add(svg, "circle", { cx, cy });
    add(dot, "title").textContent = data.sites[site];
    dot.addEventListener("click", () => {
      chosenSite = site;
      draw();
    });
    return dot;
  });
  const texts = (few ? data.places : []).map(([x, y], site) => {
    const name = add(svg, "text", { class: "name" });
    name.textContent = data.sites[site].replace(/^(.{16}).{2,}$/u, "$1…");
    return { name, count: add(svg, "text", { x, y }) };
  });

  // For each site, the named items that it holds, each with the frame in which it came.
  function holdings(policy, frame) {
    const held = data.sites.map(() => new Map());
    for (let step = 0; step <= frame; step++) {
      const pairs = data.changes[policy * data.slots.length + step];
      for (let i = 0; i < pairs.length; i += 2) {
        if (!held[pairs[i]].delete(pairs[i + 1])) held[pairs[i]].set(pairs[i + 1], step);
      }
    }
    return held;
  }

  function activeFaults(slot) {
    const faults = data.faults.filter((fault) => fault.start <= slot && slot < fault.end);
    const of = (kind) => faults.filter((fault) => fault.kind === kind);
    const down = new Set(of("site-down").flatMap((fault) => fault.sites));
    const links = new Set(of("link-down").flatMap((fault) => fault.links));
    const parts = of("partition").map((fault) => new Set(fault.sites));
    return {
      kinds: [...new Set(faults.map((fault) => fault.kind.replace("-", " ")))],
      stateOf: (site) => (down.has(site) ? "down" : parts.some((p) => p.has(site)) ? "cut off" : ""),
      isCut: ([a, b], link) =>
        links.has(link) || down.has(a) || down.has(b) || parts.some((p) => p.has(a) !== p.has(b)),
    };
  }

  function draw() {
    const [policy, frame, item] = [policyPicker.selectedIndex, +slider.value, itemPicker.selectedIndex - 1];
    const slot = data.slots[frame];
    const failed = slot >= (data.failedAt[policy] ?? Infinity);
    const held = holdings(policy, failed ? -1 : frame);
    const { kinds, stateOf, isCut } = activeFaults(slot);
    const [load, nothing] = [data.load[frame], data.sites.map(() => 0)];
    const [count, fullness] = [data.count, data.fullness].map((all) => (failed ? nothing : all[policy][frame]));

    const path = (links) => links.map(([a, b]) => `M${data.places[a]}L${data.places[b]}`).join("");
    wholeLinks.setAttribute("d", path(data.links.filter((ends, link) => !isCut(ends, link))));
    cutLinks.setAttribute("d", path(data.links.filter(isCut)));
    // A line of no length is drawn as its round cap.
    users.setAttribute("d", data.users[frame].map((place) => `M${place}h0`).join(""));

    const shrink = view.zoom ** (few ? -1 : -0.6);
    const letter = LETTER_PIXELS / svg.getScreenCTM().a;
    const byCount = colourPicker.selectedIndex === 0;
    const radii = load.map((requests) => data.radius * shrink * Math.max(Math.sqrt(requests / (mostLoad || 1)), 0.25));
    drawLinkLoad(data.linkLoad[policy], radii, letter);
    dots.forEach((dot, site) => {
      const radius = radii[site];
      const shade = item >= 0 ? 0 : byCount ? (100 * count[site]) / (mostHeld || 1) : fullness[site];
      const holds = held[site].has(item);
      dot.setAttribute("r", radius);
      dot.style.fill = holds ? "var(--holder)" : `color-mix(in srgb, var(--full) ${shade}%, var(--empty))`;
      dot.classList.toggle("broken", stateOf(site) !== "");
      dot.classList.toggle("chosen", site === chosenSite);
      if (!few) return;
      const text = texts[site];
      text.count.textContent = radius > 0.33 * letter * (String(count[site]).length + 1) ? count[site] : "";
      text.count.style.fill = shade > 55 ? "#fff" : "var(--ink)";
    });
    svg.style.fontSize = `${letter}px`;
    if (few) placeNames(radii, letter, load);
    byId("darkest").textContent = byCount ? mostHeld.toLocaleString("en") : "100%";

    byId("slot-shown").value = slot;
    slider.setAttribute("aria-valuetext", `slot ${slot}`);
    byId("status").textContent = [...kinds, ...(failed ? ["this policy had failed"] : [])].join(" · ");
    byId("site-name").textContent = `Site ${data.sites[chosenSite]}`;
    byId("site-details").textContent = [
      `${counted(load[chosenSite], "request")} in slot ${slot}`,
      `${counted(count[chosenSite], "item")}, ${fullness[chosenSite]}% of capacity ${data.capacity[chosenSite]}`,
      data.linkLoad[policy]?.sites[chosenSite],
      stateOf(chosenSite),
    ].filter(Boolean).join("\n");
    listItems(held[chosenSite], count[chosenSite], frame, item);
  }

  // A timed run's totals: wider for more bytes, redder for busier. The link from the origin comes from above.
  function drawLinkLoad(load, radii, letter) {
    loadedLinks.replaceChildren();
    if (!load) return;
    const lines = [
      ...data.links.map(([a, b]) => `M${data.places[a]}L${data.places[b]}`),
      ...data.places.map((place, site) => `M${place}v${-radii[site] - 1.5 * letter}`),
    ];
    const byLook = new Map();
    lines.forEach((line, link) => {
      const look = `${Math.round(12 * load.weight[link])} ${load.busy[link]}`;
      if (load.weight[link]) byLook.set(look, (byLook.get(look) ?? "") + line);
    });
    for (const [look, d] of byLook) {
      const [width, busy] = look.split(" ");
      const { style } = add(loadedLinks, "path", { d });
      style.strokeWidth = (few ? 1 : 0.4) * (1.5 + 0.6 * width);
      style.stroke = `color-mix(in srgb, var(--busy) ${busy}%, var(--idle))`;
    }
  }

  // Names keep their size on the screen. The chosen site and then the busiest take the first free side.
  // A name that has none is hidden until the reader zooms in.
  function placeNames(radii, letter, load) {
    const taken = data.places.map(([x, y], site) => ({ x, y, wide: radii[site], tall: radii[site] }));
    const meet = (a, b) => Math.abs(a.x - b.x) < a.wide + b.wide && Math.abs(a.y - b.y) < a.tall + b.tall;
    const { width, height } = svg.getBoundingClientRect();
    const [across, down] = [width, height].map((pixels) => (pixels * letter) / LETTER_PIXELS / 2);
    const inView = (box) =>
      Math.abs(box.x - view.centre[0]) + box.wide < across && Math.abs(box.y - view.centre[1]) + box.tall < down;
    const order = [...texts.keys()].sort((a, b) => (b === chosenSite) - (a === chosenSite) || load[b] - load[a]);
    const widths = texts.map(({ name }) => name.getComputedTextLength());
    for (const site of order) {
      const [{ name }, [x, y], gap] = [texts[site], data.places[site], radii[site] + 0.15 * letter];
      const [wide, tall] = [widths[site] / 2 + 0.15 * letter, 0.62 * letter];
      const sides = [[0, 1], [0, -1], [1, 0], [-1, 0], [0.8, 0.8], [-0.8, 0.8], [0.8, -0.8], [-0.8, -0.8]].map(
        ([right, below]) => ({ x: x + right * gap + Math.sign(right) * wide, y: y + below * gap + Math.sign(below) * tall, wide, tall }),
      );
      const side = sides.find((box) => inView(box) && !taken.some((other, at) => at !== site && meet(box, other)));
      name.style.visibility = side ? "" : "hidden";
      if (!side) continue;
      taken.push(side);
      name.setAttribute("x", side.x);
      name.setAttribute("y", side.y);
    }
  }

  function listItems(held, count, frame, chosen) {
    const buttons = [...held.keys()].sort((a, b) => a - b).map((item) => {
      const button = Object.assign(document.createElement("button"), { textContent: data.items[item] });
      button.classList.toggle("new", held.get(item) === frame);
      button.classList.toggle("chosen", item === chosen);
      button.addEventListener("click", () => {
        itemPicker.selectedIndex = item === chosen ? 0 : item + 1;
        draw();
      });
      return button;
    });
    const note = Object.assign(document.createElement("p"), { className: "note" });
    if (count > held.size) note.append(`${counted(count - held.size, "item")} not named here. `);
    if (frame && [...held.values()].includes(frame)) note.append(`Bold: new since slot ${data.slots[frame - 1]}.`);
    byId("site-items").replaceChildren(...buttons, note);
  }

  function frameView() {
    // A margin for the largest dot and its name, and a least size for a map that is a line.
    const margin = (axis) => Math.max(2 * data.radius + (few ? 130 : 30), 2 * data.margin[axis] + 20);
    const size = extent.map((length, axis) => (Math.max(length, 600) + margin(axis)) / view.zoom);
    svg.setAttribute("viewBox", [...view.centre.map((middle, axis) => middle - size[axis] / 2), ...size].join(" "));
    svg.style.cursor = view.zoom > 1 ? "grab" : "";
    svg.style.touchAction = view.zoom > 1 ? "none" : "";
  }

  function zoomBy(factor) {
    if (view.zoom === 1) view.centre = [...data.places[chosenSite]];
    view.zoom = Math.min(Math.max(view.zoom * factor, 1), 256);
    if (view.zoom === 1) view.centre = extent.map((length) => length / 2);
    frameView();
    draw();
  }

  svg.addEventListener("pointermove", (event) => {
    if (event.buttons !== 1 || view.zoom === 1) return;
    const scale = svg.getScreenCTM().a;
    view.centre = [view.centre[0] - event.movementX / scale, view.centre[1] - event.movementY / scale];
    frameView();
    draw();
  });
  addEventListener("resize", draw);

  let playing = null;
  function togglePlay() {
    clearInterval(playing);
    playing = playing ? null : setInterval(advance, Math.max(100, Math.min(500, 12000 / data.slots.length)));
    byId("play").textContent = playing ? "Pause" : "Play";
  }

  function advance() {
    slider.value = (+slider.value + 1) % data.slots.length;
    draw();
    if (slider.value === slider.max) togglePlay();
  }

  byId("play").addEventListener("click", togglePlay);
  byId("zoom-in").addEventListener("click", () => zoomBy(2));
  byId("zoom-out").addEventListener("click", () => zoomBy(0.5));
  for (const control of [slider, policyPicker, itemPicker, colourPicker]) control.addEventListener("input", draw);
  itemPicker.append(...data.items.map((name) => new Option(name)));
  svg.classList.toggle("crowded", data.sites.length > 300);
  byId("count-key").hidden = !few;
  byId("most-load").textContent = mostLoad.toLocaleString("en");
  frameView();
  draw();
})();
