// Adding measurements: files that are dropped on the page or chosen in the panel, and what became of them.

import { post } from "./api.js";
import { button, byId, el } from "./dom.js";
import { callout, field, folding, unitList } from "./parts.js";
import { counted, number } from "./wording.js";

const LISTED = 50;
const KEPT = 20;
const ENGINES = ["auto", "select", "relaxation", "delaunay", "split-merge-shape"];

function summary({ counts, unchanged, ground_points, lines, revision }) {
  const said = [
    counts.ok && `${counted(counts.ok, "unit")} built`,
    counts.review && `${number(counts.review)} to review`,
    counts.failed && `${number(counts.failed)} failed`,
    unchanged.length && `${number(unchanged.length)} unchanged`,
    ground_points && counted(ground_points, "ground point"),
    lines && counted(lines, "roof line"),
    revision == null && "nothing changed",
  ];
  return `${said.filter(Boolean).join(", ") || "stored"}.`;
}

export function offerUpload(app) {
  const uploads = [];
  let sending = Promise.resolve();

  const text = (label, name, placeholder) => field(label, el("input", { name, placeholder, autocomplete: "off" }));
  const options = el(
    "form",
    { class: "tool", onsubmit: (event) => event.preventDefault() },
    el("div", { class: "fields" }, text("Operator", "operator", "Your name"), field("Engine", el("select", { name: "engine" }, ENGINES.map((name) => el("option", {}, name))))),
    el("div", { class: "fields" }, text("Accuracy XY,Z in metres", "sigma", "0.05,0.08"), text("Coordinate system", "crs", "The project's")),
    el("div", { class: "fields" }, text("Columns, if no header", "columns", "unit,code,x,y,z"), text("Layers or sheets", "layers", "All")),
    text("Text encoding", "encoding", "Detected"),
  );
  const chooser = el("input", { type: "file", multiple: true, hidden: true, id: "files", onchange: () => send([...chooser.files]) });
  document.body.append(chooser);

  async function sendOne(upload, file, settings) {
    try {
      upload.report = await post("measurements", file, { name: file.name, ...settings });
    } catch (error) {
      upload.error = error.message;
    }
    if (app.panel.page === page) {
      await app.panel.reload();
      byId("panel").querySelector("[role=log] section")?.scrollIntoView({ block: "nearest" });
    } else if (upload.error || !upload.report.complete) app.panel.open(page);
  }

  function send(files) {
    // Read now: while these files wait their turn, the options may be changed for the next.
    const settings = Object.fromEntries(new FormData(options));
    for (const file of files) {
      const upload = { name: file.name };
      uploads.unshift(upload);
      sending = sending.then(() => sendOne(upload, file, settings));
    }
    uploads.length = Math.min(uploads.length, Math.max(KEPT, files.length));
    chooser.value = "";
    if (app.panel.page === page) app.panel.reload();
    else app.panel.open(page);
  }

  function outcome({ name, report, error }) {
    const heading = el("strong", {}, name);
    if (error) return el("section", {}, heading, callout("failed", `Not added: ${error}`));
    if (!report) return el("section", {}, heading, el("p", { class: "callout" }, "Sending and building…"));
    const rank = ({ status }) => ["failed", "review", "ok", "removed"].indexOf(status);
    const units = [...report.units, ...report.unchanged.filter(({ status }) => status !== "ok")].sort((a, b) => rank(a) - rank(b));
    const open = (unit) =>
      app.panel.push(unit.status === "ok" && unit.building ? app.featurePage(unit.building, { fly: true }) : app.unitPage(unit.id));
    return el(
      "section",
      {},
      heading,
      callout(!report.complete ? "failed" : report.counts.review ? "review" : "ok", summary(report)),
      report.faults.slice(0, LISTED).map((fault) => callout("failed", `Not read: ${fault}`)),
      report.notes.slice(0, LISTED).map((note) => el("p", { class: "callout" }, note)),
      units.length > 0 && unitList(units.slice(0, LISTED), open),
      units.length > LISTED && el("p", { class: "faint" }, `And ${number(units.length - LISTED)} more.`),
    );
  }

  const page = {
    key: "upload",
    kind: "Survey",
    title: "Add measurements",
    load: () => uploads.map((upload) => [upload.name, "report" in upload || "error" in upload]),
    render: () => [
      el(
        "div",
        { class: "empty dashed" },
        button("Choose files", () => chooser.click(), { class: "primary", "data-key": "files" }),
        el("p", { class: "faint" }, "or drop them anywhere: CSV, Excel, GeoJSON, GeoPackage or DXF."),
      ),
      folding("Options", {}, options),
      el("div", { class: "page", role: "log" }, uploads.map(outcome)),
    ],
  };

  const hasFiles = (event) => event.dataTransfer.types.includes("Files");
  addEventListener("dragover", (event) => {
    if (!hasFiles(event)) return;
    event.preventDefault();
    byId("drop").hidden = false;
  });
  addEventListener("dragleave", (event) => (byId("drop").hidden ||= !event.relatedTarget));
  addEventListener("drop", (event) => {
    if (!hasFiles(event)) return;
    event.preventDefault();
    byId("drop").hidden = true;
    send([...event.dataTransfer.files]);
  });
  return page;
}
