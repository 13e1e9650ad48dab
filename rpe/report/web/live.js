// Asks for the whole state each time, so a restart of the run needs no special care.
// Names go in only as textContent: Plotly would read markup in its own labels.
"use strict";

const PERIOD = 1000; // ms
const [BLUE, ORANGE, RED, GREY] = ["#1f62a8", "#e07b00", "#c62f2f", "#444"]; // as in the key
const byId = (id) => document.getElementById(id);
const HEADINGS = ["unit", "status", "health", "samples", "last heard", "alarms", "dropped"];
const asked = new URLSearchParams(location.search); // unit and last; or find and page
const shown = {}; // what each part was last drawn from
let timer = null;
let turn = 0;

function isNew(part, content) {
  const before = shown[part];
  shown[part] = JSON.stringify(content);
  return shown[part] !== before;
}

function ask(changes) {
  for (const [key, value] of Object.entries(changes)) {
    if (value) asked.set(key, value);
    else asked.delete(key);
  }
  history.replaceState(null, "", `?${asked}`);
  refresh();
}

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function showStatus(verdict, health, tone) {
  byId("verdict").textContent = verdict;
  byId("health").textContent = health;
  byId("status").className = `verdict ${tone}`;
}

function showList(id, texts) {
  if (isNew(id, texts)) byId(id).replaceChildren(...texts.map((text) => element("li", text)));
}

// Rows are changed in place, or a refresh between press and release would swallow a click.
function showUnits(state) {
  const headings = [...HEADINGS, ...state.estimates];
  const body = byId("units");
  if (isNew("headings", headings)) {
    byId("headings").replaceChildren(...headings.map((text) => element("th", text)));
    body.replaceChildren();
  }
  while (body.rows.length > state.units.length) body.lastChild.remove();
  state.units.forEach(({ unit, name, standing, cells }, i) => {
    const row = body.rows[i] ?? body.appendChild(
      element("tr", element("td", element("a")), ...cells.map(() => element("td"))),
    );
    const link = row.cells[0].firstChild;
    row.className = standing;
    link.href = `?${new URLSearchParams({ unit })}`;
    if (link.textContent !== name) link.textContent = name;
    cells.forEach((text, j) => { row.cells[j + 1].textContent = text; });
  });
  byId("found").textContent =
    `${state.found.toLocaleString("en")} found, worst first; page ${state.page + 1} of ${state.pages}`;
  for (const [id, page] of [["previous", state.page - 1], ["next", state.page + 1]]) {
    byId(id).disabled = page < 0 || page >= state.pages;
    byId(id).onclick = () => ask({ page });
  }
}

function showRun(state) {
  byId("doubts").hidden = !state.notes.length;
  showList("notes", state.notes);
  if (!isNew("version", state.version)) return;
  byId("own").hidden = !state.estimates.length;
  byId("estimates").replaceChildren(
    ...state.estimates.map((row) => element("tr", ...row.map((cell) => element("td", cell)))),
  );
  showRanges(state.ranges);
  showCharts(state);
}

function showRanges(offered) {
  const last = Number(asked.get("last"));
  const ranges = [["everything", 0], ...offered];
  if (!ranges.some(([, span]) => span === last)) ranges.push([`the last ${last}`, last]);
  if (isNew("ranges", ranges)) {
    byId("range").replaceChildren(...ranges.map(([name, span]) => new Option(name, span)));
    byId("range").value = last;
  }
}

function traces(panel) {
  const trace = (y, style) => ({ x: panel.times, y, mode: "lines", hoverinfo: "x+y", ...style });
  const edge = { line: { width: 0 }, hoverinfo: "skip" };
  const limit = { line: { color: GREY, width: 1, dash: "dot" }, name: "limit" };
  const shape = panel.about === "input" ? "hv" : "linear";
  // Plotly pads the range of a chart that has markers, so each gets unseen ones at both ends.
  // A fixed range would undo the user's zoom at every refresh.
  const ends = {
    x: [panel.times[0], panel.times.at(-1)], y: panel.limits ?? [0, 0],
    mode: "markers", marker: { size: 4, opacity: 0 }, hoverinfo: "skip",
  };
  return [
    panel.low && trace(panel.low, edge),
    panel.high && trace(panel.high, { ...edge, fill: "tonexty", fillcolor: "rgba(31,98,168,0.18)" }),
    panel.line && trace(panel.line, { line: { color: BLUE, width: 1.3, shape } }),
    panel.lower && trace(panel.lower, limit),
    panel.upper && trace(panel.upper, limit),
    // On top, or a good prediction would hide them.
    panel.readings && trace(panel.readings, { mode: "markers", marker: { color: ORANGE, size: 2.5 } }),
    ends,
  ].filter(Boolean);
}

function showCharts(state) {
  byId("key").hidden = byId("choice").hidden = !state.panels.length;
  if (isNew("panels", state.panels.map((panel) => [panel.name, panel.about]))) {
    byId("charts").querySelectorAll(".js-plotly-plot").forEach((chart) => Plotly.purge(chart));
    byId("charts").replaceChildren(
      ...state.panels.map((panel) =>
        element("section", element("h3", panel.name, element("small", panel.about)), element("div")),
      ),
    );
  }
  state.panels.forEach((panel, i) => {
    const shapes = state.alarms
      .filter((alarm) => alarm.time >= panel.times[0] && alarm.time <= panel.times.at(-1))
      .map(({ time, name }) => ({
        type: "line", x0: time, x1: time, yref: "paper", y0: 0, y1: 1,
        opacity: name === panel.name ? 1 : 0.35,
        line: { color: RED, width: 1.2, dash: name === panel.name ? "solid" : "dash" },
      }));
    const layout = {
      height: 180, margin: { l: 55, r: 10, t: 5, b: 38 }, showlegend: false, shapes,
      uirevision: asked.get("last") ?? "everything",
      xaxis: { zeroline: false }, yaxis: { ...(panel.limits && { range: panel.limits }), zeroline: false },
    };
    const chart = byId("charts").children[i].lastChild;
    Plotly.react(chart, traces(panel), layout, { displayModeBar: false, responsive: true });
  });
}

function show(state) {
  showStatus(state.verdict, state.health, state.tone);
  document.title = byId("subject").textContent = state.subject;
  showList("alarms", state.log.length ? state.log.toReversed() : ["None."]);
  byId("fleet").hidden = !state.units;
  (state.units ? showUnits : showRun)(state);
}

async function refresh() {
  const own = ++turn;
  clearTimeout(timer);
  let state = null;
  let trouble = ["The run cannot be reached.", "This is the last that it sent. Trying again…"];
  try {
    const answer = await fetch(`state?${asked}`, { signal: AbortSignal.timeout(10 * PERIOD) });
    if (answer.ok) state = await answer.json();
    else trouble = ["There is nothing to show.", `The run says: ${await answer.text()}.`];
  } catch {
    // told below
  }
  if (own !== turn) return; // the user has asked for something else since
  timer = setTimeout(refresh, PERIOD);
  if (state) show(state);
  else showStatus(...trouble, "bad");
}

byId("back").hidden = !asked.has("unit");
byId("unit").textContent = asked.get("unit");
byId("find").value = asked.get("find") ?? "";
byId("find").oninput = (event) => ask({ find: event.target.value, page: 0 });
byId("range").onchange = (event) => ask({ last: Number(event.target.value) });
refresh();
