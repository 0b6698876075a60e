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
  const changing = new Set();
  let unit, state;

  const showBusy = () => (content.ariaBusy = changing.has(unit.version));

  function set(changes) {
    Object.assign(state, changes);
    redraw(content, view);
    if (changes.chosen || changes.spot) content.querySelector(".tool")?.scrollIntoView({ block: "nearest" });
  }

  const goOn = () => (following == null ? app.panel.back() : app.panel.replace(unitPage(app, following, { queue })));

  /** Send a change, and say what came of it. `onDone` gets the server's report. */
  async function send(route, body, words, { action, onDone } = {}) {
    try {
      const report = await post(`units/${encodeURIComponent(id)}/${route}`, body);
      toast(`${id}: ${words}.`, { action, topic: "edit" });
      onDone?.(report);
    } catch (error) {
      toastError(error);
    }
    await app.panel.reload();
  }

  /** One change from each version shown: a second click would only be refused as stale. */
  async function write(...change) {
    const { version } = unit;
    if (changing.has(version)) return;
    changing.add(version);
    showBusy();
    await send(...change);
    changing.delete(version);
    showBusy();
  }

  /** A revert names the `steps` of the history as they were seen, or it would undo a colleague's later ones. */
  const restore = (to) => write("revert", { to, steps: unit.history.length }, `Restored step ${to}`);

  /** It does not wait for the page, which may still be showing the unit as it was before the edit. */
  function undoButton(to) {
    const undo = button("Undo", goBack, { class: "text" });
    async function goBack() {
      undo.disabled = true;
      await send("revert", { to, steps: to + 1 }, "Undid the change");
      undo.disabled = false;
    }
    return undo;
  }

  function apply(edit, words) {
    function onDone({ units }) {
      const settled = "choose" in edit && units.every(({ status }) => status === "ok");
      if (settled && queue.length && app.panel.page === page) goOn();
    }
    write("edit", { ...edit, version: unit.version }, words, { action: !unit.lines && undoButton(unit.history.length), onDone });
  }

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
        canRevert && i > 0 && button("Restore", () => restore(to), { class: "text" }),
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
      showBusy();
      highlight(app, data.feature);
      const positions = unit.positions.filter((_, i) => unit.points?.[i].code !== "GP");
      if (first) app.approach(positions.length ? positions : (data.feature?.corners ?? []));
      set({});
      return content;
    },
  };
  return page;
}
