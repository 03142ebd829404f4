// The top of the page: the market's state, its alarms, and a few figures.

import { fill, h } from "./dom.js";
import * as format from "./format.js";

const STATES = {
  publishing: ["good", "Publishing"],
  "not publishing": ["bad", "Not publishing"],
  standby: ["info", "Standby"],
};
const byId = (id) => document.getElementById(id);

function showState(tone, text) {
  byId("state").className = `pill ${tone}`;
  fill(byId("state"), text);
}

export function showOverview(market, households) {
  const { alarms, streams } = market;
  document.title = `${alarms.length ? `(${alarms.length}) ` : ""}ecogrid ${market.area}`;
  document.body.classList.remove("stale");
  byId("offline").hidden = true;
  showState(...STATES[market.state]);
  fill(byId("about"), `${market.area} · ${format.fully(market.now)} · ${market.timezone}`);
  fill(byId("identity"), `Market ${market.id}`);

  const alarm = ({ message, since }) =>
    h("li", h("bdi", message), h("span.origin", `since ${format.when(since)}`));
  for (const kind of ["alarms", "warnings"]) {
    byId(kind).hidden = !market[kind].length;
    fill(byId(kind).querySelector(".body"), market[kind].map(alarm));
  }

  const figure = (name, value, tone = "neutral") =>
    h("div.card", h("dt", name), h(`dd.${tone}`, value));
  fill(
    byId("summary"),
    figure("Households", households === null ? "…" : format.count(households)),
    figure("Streams", format.count(streams.length)),
    figure("Priced until", ...horizon(streams)),
    figure("Alarms", ...(alarms.length ? [format.count(alarms.length), "bad"] : ["None", "good"])),
  );
}

function horizon(streams) {
  if (!streams.length) return ["–"];
  const unpriced = streams.filter((stream) => stream.priced_until === null).length;
  if (unpriced) return [`${format.counted(unpriced, "stream")} unpriced`, "bad"];
  return [format.when(Math.min(...streams.map((stream) => Date.parse(stream.priced_until))))];
}

/** `market` is the last that was heard of it, if anything was. */
export function showOffline(cause, market) {
  const shown = market ? ` What is shown is from ${format.fully(market.now)}.` : "";
  document.title = "(offline) ecogrid";
  document.body.classList.add("stale");
  byId("offline").hidden = false;
  showState("bad", "Offline");
  fill(byId("offline"), cause + shown);
}
