// Lines, virtual devices, listeners and writes.

import { barChart } from "./chart.js";
import { byId, element, keyed, show, table } from "./dom.js";
import { badge, duration, inMs, inWords, listed, sum, timeOfDay } from "./words.js";
/** @import {Line, Listener, Status, Virtual, Write} from "./types.js" */

const CLIENTS_SHOWN = 50;

/** @type {(line: Line) => HTMLElement} */
function lineCharts({ history, load }) {
  const { slot_seconds: slot, mean_latency_ms: latency } = history;
  const rates = history.requests.map((count) => count / slot);
  const failures = history.failures.map((count, index) => count - history.refusals[index]);
  return element("div", "charts small",
    barChart("Load, %", `${Math.round(load * 100)}%`, history.load.map((it) => it * 100), slot, 100),
    barChart("Requests a second", `${rates.at(-1) ?? 0}`, rates, slot, 2),
    barChart("Latency, ms", inMs(latency.at(-1) ?? null) || "–", latency.map((it) => it ?? 0), slot, 2),
    barChart("Failed requests", `${sum(failures)}`, failures, slot, 2, sum(failures) > 0 ? "bad" : ""));
}

/** @type {(line: Line) => HTMLElement} */
function linePart(line) {
  const framing = line.mode === "tcp" ? "Modbus TCP" : `${line.baud} baud ${line.format} ${line.mode.toUpperCase()}`;
  const online = line.devices.filter((it) => it.state === "online").length;
  const facts = listed(`${online} of ${line.devices.length} online`, line.port, framing,
    line.listen_only ? "only listening" : `${line.queue_depth} waiting`);
  return keyed(line.name, element("div", "part line", element("div", "heading", element("h3", "", line.name), badge(line.state),
    element("span", "quiet", facts), element("span", "warn", inWords(line.faults))), lineCharts(line)));
}

/** @type {(listener: Listener) => HTMLElement} */
function listenerPart(listener) {
  const { clients, unrouted } = listener;
  const [onPort, mode] = [listener.baud !== null, listener.mode.toUpperCase()];
  const framing = onPort ? `${listener.baud} baud ${listener.format} ${mode}` : mode !== "TCP" && `${mode} over ${listener.bind.endsWith("/udp") ? "UDP" : "TCP"}`;
  const traits = listed(framing, listener.tls && "TLS", listener.read_only && "read-only", listener.write_rules > 0 && "write rules",
    listener.priority === "high" && "high priority", !onPort && `${clients.length} connected`, inWords(listener.frames));
  const refusals = inWords({ ...listener.refusals, ...(unrouted > 0 ? { unrouted } : {}) });
  const heading = element("div", "heading", element("h3", "", `Listener ${listener.bind}`), onPort ? badge(listener.state) : "",
    element("span", "quiet", traits), element("span", "warn", refusals && `refused: ${refusals}`));
  const routes = listener.routes.map((route) => [route.units, route.line, route.addresses])
    .concat(listener.virtual_routes.map((route) => [route.units, `${route.name} (virtual)`, ""]));
  const rows = clients.slice(0, CLIENTS_SHOWN).map((client) =>
    [client.role ? `${client.peer} (${client.role})` : client.peer, duration(client.connected_seconds), `${client.requests}`]);
  if (clients.length > CLIENTS_SHOWN) rows.push([`and ${clients.length - CLIENTS_SHOWN} more`, "", ""]);
  return keyed(listener.bind, element("div", "part", heading, element("div", "pair",
    table(["Units", "Line", "Addresses"], [0, 1, 2], routes),
    rows.length > 0 ? table(["Client", "Connected", "Requests"], [0, 1, 2], rows, rows.map(([client]) => client)) : "")));
}

/** @type {(device: Virtual) => HTMLElement} */
function virtualPart({ name, registers, devices, silent_devices: silent, requests, missing, response_ms: took }) {
  const { ok = 0, ...failures } = requests;
  return keyed(name, element("div", "part heading", element("h3", "", name),
    element("span", "quiet", listed(`${registers} registers of ${devices} devices`, `${ok} good`, inMs(took))),
    silent > 0 ? element("span", "bad", `${silent} silent`) : "",
    element("span", "warn", inWords({ ...(missing > 0 && { missing }), ...failures }))));
}

/** @type {(status: Status) => void} */
export function showSections({ lines, listeners, virtual_devices: virtual }) {
  show(byId("line-list"), ...lines.map(linePart));
  byId("virtual").hidden = virtual.length === 0;
  show(byId("virtual-list"), ...virtual.map(virtualPart));
  show(byId("listener-list"), ...listeners.map(listenerPart), listeners.length > 0 ? "" : element("p", "quiet", "The site has no listener."));
}

/** @type {(writes: Write[]) => void} */
export function showWrites(writes) {
  const rows = writes.map((write) => [
    timeOfDay(write.time) + (write.count > 1 ? ` (${write.count} times since ${timeOfDay(write.first_time)})` : ""),
    write.role ? `${write.client} (${write.role})` : write.client,
    write.name === null ? `${write.unit}` : `${write.unit} (${write.name})`, write.text,
    element("span", write.outcome === "ok" ? "" : "warn", write.result)]);
  show(byId("write-list"), rows.length > 0
    ? table(["Time", "Client", "Unit", "Request", "Result"], [2], rows, writes.map((it) => `${it.first_time}`))
    : element("p", "quiet", "No client has written anything."));
}
