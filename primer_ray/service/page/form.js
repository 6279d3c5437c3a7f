import { PROBABILITY_EDGES, element, map, rainEdges } from "./maps.js";

const byId = (id) => document.getElementById(id);

// The form and answer on show. The download sends that form again, and its seed gives the same members.
let shown;

async function call(path, body) {
  const token = byId("token").value.trim();
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(path, { method: body ? "POST" : "GET", headers, body });
  if (response.status === 401) {
    byId("access").hidden = false;
    throw new Error("This service needs its token. Enter it above.");
  }
  if (!response.ok) {
    const refusal = await response.json().catch(() => ({}));
    throw new Error(refusal.detail ?? `The service answered ${response.status}. Try again.`);
  }
  return response;
}

const report = (textContent, className = "") => Object.assign(byId("status"), { textContent, className });
const fail = (error) => report(error.message, "failed");

async function whileBusy(message, work) {
  const buttons = document.querySelectorAll("button");
  buttons.forEach((button) => (button.disabled = true));
  report(message);
  try {
    await work();
    report("");
  } catch (error) {
    fail(error);
  } finally {
    buttons.forEach((button) => (button.disabled = false));
  }
}

function stepNames({ time, init_time, lead_time, interval }) {
  const spell = (stamp) => `${stamp.slice(0, 16).replace("T", " ")} UTC`;
  if (time) return time.map((start) => `${interval} from ${spell(start)}`);
  return init_time.flatMap((start) => lead_time.map((hours) => `${spell(start)}, ${interval} to +${hours} h`));
}

function showMaps() {
  const { summary, edges } = shown;
  const figure = (title, fields, scale) =>
    map(title, fields.flat(summary.dims.length - 3)[byId("step").selectedIndex], scale, summary);
  byId("maps").replaceChildren(
    figure("Mean, mm", summary.mean, edges),
    figure("Spread, mm", summary.spread, edges),
    ...Object.entries(summary.quantiles).map(([level, fields]) => figure(`Quantile ${level}, mm`, fields, edges)),
    ...Object.entries(summary.exceedance).map(([level, fields]) =>
      figure(`Probability of over ${level} mm`, fields, PROBABILITY_EDGES),
    ),
  );
}

async function drawEnsemble() {
  byId("result").hidden = true;
  const form = new FormData(byId("form"));
  const summary = await (await call("forecast", form)).json();
  // One scale for all maps and steps, so that they can be compared.
  const amounts = [summary.mean, Object.values(summary.quantiles)].flat(Infinity);
  shown = { form, summary, edges: rainEdges(amounts.reduce((most, value) => Math.max(most, value), 0)) };
  byId("step").replaceChildren(...stepNames(summary).map((name) => element("option", name)));
  byId("notes").replaceChildren(...summary.notes.map((note) => element("li", note)));
  showMaps();
  byId("result").hidden = false;
}

async function downloadMembers() {
  const file = await (await call("forecast?format=netcdf", shown.form)).blob();
  const link = Object.assign(element("a"), { href: URL.createObjectURL(file), download: "members.nc" });
  link.click();
  URL.revokeObjectURL(link.href);
}

async function describeModel() {
  const model = await (await call("model")).json();
  const { members, source } = byId("form").elements;
  members.max = model.limits.members;
  const products = Object.keys(model.sources).filter((name) => ["grid", "forecast"].includes(model.sources[name]));
  source.replaceChildren(source.options[0], ...products.map((name) => element("option", name)));
  byId("model").textContent = model.simulated ? "This model was trained on simulated rain." : "";
}

byId("form").addEventListener("submit", (event) => {
  event.preventDefault();
  whileBusy("Drawing members…", drawEnsemble);
});
byId("token").addEventListener("change", () => describeModel().then(() => report(""), fail));
byId("step").addEventListener("change", showMaps);
byId("download").addEventListener("click", () => whileBusy("Writing members…", downloadMembers));
describeModel().catch(fail);
