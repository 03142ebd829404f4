// The panels that are plain lists. Each function turns an answer of the API into its content.

import { badge, colourOf, empty, h, streamLabel, table } from "./dom.js";
import * as format from "./format.js";
import { origin } from "./household.js";

const EXPERIMENT_TONES = { running: "good", planned: "info", ended: "plain", cancelled: "plain" };
const PAST_EXPERIMENTS = 3;
const PROBLEMS = {
  mismatch: "echo differs",
  too_fast: "polls too fast",
  too_slow: "polls too slowly",
  silent: "silent",
};

export function experiments(all, market) {
  if (!all.length) return empty("No experiment yet.", "ecogrid experiment plan FILE.toml");
  const inState = (...states) => all.filter(({ state }) => states.includes(state));
  const past = inState("ended", "cancelled").reverse();
  const left = past.length - PAST_EXPERIMENTS;
  const shown = [...inState("running"), ...inState("planned"), ...past.slice(0, PAST_EXPERIMENTS)];
  return [
    ...shown.map((each) => experiment(each, market)),
    left > 0 && h("p.caption", `And ${left} earlier: `, h("code", "ecogrid experiment list")),
  ];
}

function experiment(each, market) {
  const { name, description, design, state, period, periods, households, withdrawn } = each;
  const live = state === "running" || state === "planned";
  const phase = period ? `period ${period} of ${periods.length}` : "washout";
  const facts = [
    design,
    each.locked && "locked",
    state === "running" && periods.length > 1 && phase,
    format.counted(households, "household"),
    withdrawn > 0 && `${format.count(withdrawn)} withdrawn`,
    format.period(each.start, each.end),
  ];
  const offProtocol =
    each.off_protocol > 0 && badge("bad", `${format.count(each.off_protocol)} off protocol`);
  const arm = ({ name, control, stream, households }) => [
    [h("bdi", name), " ", control && name !== "control" && badge("plain", "control")],
    streamLabel(stream, colourOf(market, stream)),
    format.count(households),
  ];
  return h(
    "article.experiment",
    h("h3", h("bdi", name), " ", badge(EXPERIMENT_TONES[state], state), " ", offProtocol),
    description && h("p", h("bdi", description)),
    h("p.origin", facts.filter(Boolean).join(" · ")),
    state === "running" && progress(periods, Date.parse(market.now)),
    live && table(["Arm", "Stream", "#Households"], each.arms.map(arm)),
  );
}

/** A bar for each period, filled as far as it has run. */
function progress(periods, now) {
  const bar = ({ start, end }, n) => {
    const done = (now - Date.parse(start)) / (Date.parse(end) - Date.parse(start));
    const value = Math.min(Math.max(done, 0), 1).toFixed(2);
    return h("progress", { value, "aria-label": `Period ${n + 1}`, title: format.period(start, end) });
  };
  return h("div.periods", periods.map(bar));
}

export function log(changes) {
  if (!changes.length) return empty("Nothing has been changed yet.");
  const entry = (change) =>
    h("li", h("p", badge("plain", change.action), " ", h("bdi", change.summary)), origin(change));
  return h("ul.entries", changes.map(entry));
}

export function announcements(messages) {
  if (!messages.length) return empty("Nothing has been announced yet.");
  const row = ({ kind, issued, size, delivered }) => [
    badge(kind === "full" ? "info" : "plain", kind),
    format.exactly(issued),
    format.size(size),
    delivered === null
      ? badge("warning", "not yet")
      : `in ${format.count(Math.max(Date.parse(delivered) - Date.parse(issued), 0))} ms`,
  ];
  return table(["Kind", "Issued", "#Size", "#Confirmed"], messages.map(row));
}

export function clients({ total, troubled, clients }) {
  if (!total) {
    const command = "ecogrid party add NAME --household NUMBER";
    return empty("No device has polled for prices or levels. Give each one a login:", command);
  }
  const row = ({ name, household, last_poll, interval_seconds, problems }) => [
    h("bdi", name),
    h("a", { href: `#household=${household}` }, String(household)),
    [
      format.exactly(last_poll),
      interval_seconds !== null && h("p.origin", `every ${format.duration(interval_seconds)}`),
    ],
    problems.length
      ? problems.map((problem) => badge("warning", PROBLEMS[problem] ?? problem))
      : badge("good", "fine"),
  ];
  const caption = `${format.counted(total, "device")}, ${format.count(troubled)} with a problem.`;
  return [
    h("p.caption", caption, clients.length < total && ` These are the first ${clients.length}.`),
    table(["Device", "Household", "Last poll", "#State"], clients.map(row)),
  ];
}
