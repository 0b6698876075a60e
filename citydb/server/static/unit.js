// The page of a unit: why it is in doubt, and the choice or edit that settles it.

import { get, post } from "./api.js";
import { button, el } from "./dom.js";
import { highlight } from "./feature.js";
import { linesView } from "./lines.js";
import { toast, toastError } from "./notice.js";
import { redraw } from "./panel.js";
import { callout, folding, pairs, pill } from "./parts.js";
import { pointsView } from "./points.js";
import { treeView } from "./tree.js";
import { moment, number, sentence } from "./wording.js";

const LISTED_BUILDINGS = 12;

/** `queue` has the ids of the review queue, if the user has come from there; settling a unit then opens the next. */
export function unitPage(app, id, { queue = [] } = {}) {
  const following = queue[queue.indexOf(id) + 1];
  const content = el("div", { class: "page" });
  let unit, state;
  let busy = false;

  function set(changes) {
    Object.assign(state, changes);
    redraw(content, view);
    if (changes.chosen || changes.spot) content.querySelector(".tool")?.scrollIntoView({ block: "nearest" });
  }

  const goOn = () => (following == null ? app.panel.back() : app.panel.replace(unitPage(app, following, { queue })));

  /** A revert names the `steps` of the history as they were seen, or it would undo a colleague's later ones. */
  async function write(route, body, words) {
    if (busy) return;
    busy = content.ariaBusy = true;
    try {
      const to = unit.history.length;
      const report = await post(`units/${encodeURIComponent(id)}/${route}`, body);
      const goBack = () => write("revert", { to, steps: to + 1 }, "Undid the change");
      const undo = route === "edit" && !unit.lines && button("Undo", goBack, { class: "text" });
      toast(`${id}: ${words}.`, { action: undo, topic: "edit" });
      const settled = "choose" in body && report.units.every(({ status }) => status === "ok");
      if (settled && queue.length && app.panel.page === page) goOn();
    } catch (error) {
      toastError(error);
    }
    await app.panel.reload();
    busy = content.ariaBusy = false;
  }

  const apply = (edit, words) => write("edit", { ...edit, version: unit.version }, words);

  function decision({ canAccept, canReset }) {
    const choice = unit.alternatives[state.shown]?.number ?? 1;
    const choose = () => apply({ choose: choice }, choice > 1 ? `Chose alternative ${choice}` : "Accepted as built");
    const reset = () => apply({ reset: true }, "Forgot the choices");
    return el(
      "div",
      { class: "actions decision" },
      (choice > 1 || (canAccept && unit.status === "review")) &&
        button(choice > 1 ? `Use alternative ${choice}` : "Accept as built", choose, { class: "primary", "data-key": "choose" }),
      canReset && button("Reset", reset, { title: "Forget choices, and forced and forbidden edges" }),
      following != null && button("Next unit", goOn, { "data-key": "next" }),
    );
  }

  function history({ canRevert }) {
    const step = ({ number: to, change, made_at, operator }, i) =>
      el(
        "li",
        {},
        el("div", {}, sentence(change), el("p", { class: "faint" }, `${moment(made_at)} by ${operator}`)),
        canRevert && i > 0 && button("Restore", () => write("revert", { to, steps: unit.history.length }, `Restored step ${to}`), { class: "text" }),
      );
    return folding("History", { count: unit.history.length }, el("ol", { class: "history" }, unit.history.toReversed().map(step)));
  }

  function view() {
    const own = (unit.lines ? linesView : unit.engine === "csg" ? treeView : pointsView)(app, { unit, state, set, apply });
    const link = (building) => el("div", {}, button(building, () => app.panel.push(app.featurePage(building)), { class: "text" }));
    const more = own.buildings.length - LISTED_BUILDINGS;
    return [
      unit.reason != null && callout(unit.status, unit.reason),
      own.work,
      pairs([
        ["Status", pill(unit.status)],
        ["Building", own.buildings.length ? [own.buildings.slice(0, LISTED_BUILDINGS).map(link), more > 0 && `and ${more} more`] : "None yet"],
        ["Engine", unit.engine ?? "–"],
        ["Residual (RMS)", number(unit.rmse, 3, " m")],
      ]),
      own.measurements,
      history(own),
      decision(own),
    ];
  }

  const page = {
    key: `unit ${id}`,
    kind: queue.length ? `Unit ${queue.indexOf(id) + 1} in the queue` : "Unit",
    title: id,
    async load() {
      const unit = await get("viewer/data/unit", { id });
      return { unit, feature: unit.building == null ? null : await get("viewer/data/feature", { id: unit.building }) };
    },
    render(data, first) {
      if (first || data.unit.version !== unit.version) state = { shown: 0, chosen: [], spot: null };
      unit = data.unit;
      highlight(app, data.feature);
      const positions = unit.positions.filter((_, i) => unit.points?.[i].code !== "GP");
      if (first) app.approach(positions.length ? positions : (data.feature?.corners ?? []));
      set({});
      return content;
    },
  };
  return page;
}
