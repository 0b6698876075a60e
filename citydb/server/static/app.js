// Joins the parts of the viewer, and keeps them in step with the city.

import { fromAddress, putInAddress } from "./address.js";
import { get } from "./api.js";
import { Camera } from "./camera.js";
import { City } from "./city.js";
import { Colouring } from "./colouring.js";
import { button, byId } from "./dom.js";
import { followChanges } from "./events.js";
import { featurePage } from "./feature.js";
import { steer } from "./gestures.js";
import { Ground } from "./ground.js";
import { Marks } from "./marks.js";
import { hideNotice, showNotice, toast } from "./notice.js";
import { Panel } from "./panel.js";
import { queuePage } from "./queue.js";
import { createScene, lightAt } from "./scene.js";
import { offerSearch } from "./search.js";
import { bindShortcuts } from "./shortcuts.js";
import { Terrain } from "./terrain.js";
import { unitPage } from "./unit.js";
import { offerUpload } from "./upload.js";
import { counted, number, sentence } from "./wording.js";

const RETRY_MS = 3000;
const CITY_MARGIN = 1.1;
const FEATURE_MARGIN = 4.5;

/** A job that never overlaps itself: asked for while it runs, it runs once more afterwards. It is retried if it fails. */
function coalesced(job, restMs = () => 0) {
  let running = false;
  let wanted = false;
  return async () => {
    wanted = true;
    if (running) return;
    running = true;
    while (wanted) {
      wanted = false;
      const began = performance.now();
      await job().catch(() => (wanted = true));
      await new Promise((resolve) => setTimeout(resolve, restMs(performance.now() - began)));
    }
    running = false;
  };
}

class App {
  scene = createScene();
  ground = new Ground(this.scene);
  camera = new Camera(this.scene, this.ground);
  city = new City(this.scene, () => this.#tileFailed());
  terrain = new Terrain(this.scene, () => this.#tileFailed());
  marks = new Marks(this.scene);
  colouring = new Colouring((scheme) => this.city.colour(scheme));
  panel = new Panel(() => this.#unselect());
  uploadPage = offerUpload(this);
  decimals = 3;
  #corners;
  #retry;

  featurePage = (id, options) => featurePage(this, id, options);
  unitPage = (id, options) => unitPage(this, id, options);

  // The city-wide figures cost the server in proportion to the city, so the larger it is, the more rarely they are asked for.
  #survey = coalesced(
    () => Promise.all([this.#loadTotals(), this.#loadGround(), this.colouring.refresh()]),
    (tookMs) => Math.max(300, 5 * tookMs),
  );
  #reloadPanel = coalesced(() => this.panel.reload(), () => 100);

  async start() {
    const linked = fromAddress("id");
    const { change } = await this.#loadTotals();
    await Promise.all([this.#loadGround(), this.city.update(), this.colouring.refresh()]);
    followChanges(change, (change) => this.#changed(change), () => this.#changed({ complete: false }));
    steer(this.camera, (pixel, byKey) => this.#pick(pixel, byKey));
    offerSearch(({ id, type }) => this.panel.open(type === "unit" ? this.unitPage(id) : this.featurePage(id, { fly: true })));
    bindShortcuts(this.panel, {
      "zoom-in": () => this.camera.fly({ range: this.camera.view.range / 1.6 }),
      "zoom-out": () => this.camera.fly({ range: this.camera.view.range * 1.6 }),
      north: () => this.camera.fly({ heading: 0 }),
      home: () => this.#corners && this.camera.fly(this.camera.framing(this.#corners, CITY_MARGIN)),
      "open-review": () => this.panel.open(queuePage(this)),
      "open-upload": () => this.panel.open(this.uploadPage),
      "open-help": () => byId("help").showModal(),
    });
    const follow = (id) => id && this.panel.open(this.featurePage(id, { fly: true }));
    follow(linked);
    addEventListener("hashchange", () => follow(fromAddress("id")));
  }

  /** Fly to some positions of longitude, latitude and height. */
  approach(positions) {
    if (!positions.length) return;
    hideNotice();
    this.camera.fly(this.camera.framing(positions, FEATURE_MARGIN));
  }

  #pick(pixel, byKey) {
    const id = this.city.idAt(pixel, byKey ? 21 : 3);
    if (id !== undefined) this.panel.open(this.featurePage(id), { focus: Boolean(byKey) });
    else if (this.panel.page?.key.startsWith("feature")) this.panel.close();
  }

  #unselect() {
    this.city.select(undefined);
    this.marks.clear();
    putInAddress("id", null);
  }

  #changed(change) {
    if (!change.complete || change.tiles.length) this.city.update(change.complete ? change.tiles : undefined).catch(() => this.#tileFailed());
    this.#survey();
    this.#reloadPanel();
  }

  #tileFailed() {
    if (this.#retry) return;
    if (byId("link").classList.contains("live")) toast("Part of the city did not load; trying again.", { failed: true });
    this.#retry = setTimeout(() => {
      this.#retry = null;
      this.city.update().catch(() => this.#tileFailed());
      this.#survey();
    }, RETRY_MS);
  }

  async #loadTotals() {
    const city = await get("viewer/data/city");
    this.decimals = city.decimals;
    byId("totals").textContent = `${counted(city.buildings, "building")} · ${city.system}`;
    byId("waiting").textContent = number(city.waiting);
    byId("waiting").hidden = !city.waiting;
    byId("warning").hidden = !city.warning;
    byId("warning").onclick = () => toast(sentence(city.warning));
    byId("colouring").hidden = !city.features;
    if (city.features || (city.terrain && !city.waiting)) hideNotice();
    else if (city.waiting) {
      const review = button("Open the review queue", () => byId("open-review").click(), { class: "primary" });
      showNotice("Nothing is built yet", `${counted(city.waiting, "unit")} could not be built so far, perhaps for want of ground points.`, review);
    } else {
      const add = button("Add measurements", () => byId("open-upload").click(), { class: "primary" });
      showNotice("This city is empty", "Drop a file of measured roof points or lines here, and its buildings will appear.", add);
    }
    return city;
  }

  async #loadGround() {
    const grid = await get("viewer/data/ground");
    this.terrain.show(grid?.terrain ?? null);
    if (!grid) return;
    const first = !this.#corners;
    this.#corners = grid.corners;
    this.ground.lay(grid);
    const view = this.camera.framing(grid.corners, CITY_MARGIN);
    lightAt(this.scene, view.target);
    this.city.standAt(view.target);
    this.terrain.standAt(view.target);
    if (first) this.camera.set({ ...view, range: Math.max(view.range, 150) });
  }
}

export async function start() {
  // On the window for the browser's console, and for tests.
  window.citydb = new App();
  await window.citydb.start();
}
