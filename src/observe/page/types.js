// The gateway's JSON, as far as the page uses it.

/**
 * @typedef {Record<string, number>} Counts
 * @typedef {{name: string, value: unknown, unit: ?string, text: string, age_seconds: number}} Value
 * @typedef {{code: string, site_text: ?string}} Cause
 * @typedef {{address: number, name: ?string, units: number[], profile: ?string, state: string, state_reason: ?string,
 *   last_reply_seconds_ago: ?number, response_ms: ?number, slowest_response_ms: ?number, learnt_timeout_ms: ?number,
 *   interval_demand: ?number, requests: Counts, faults: Counts, last_fault_seconds_ago: ?number}} Device
 * @typedef {Device & {line: string, key: string}} SiteDevice
 * @typedef {[age: number, value: ?number]} Sample
 * @typedef {{values: Value[], courses: Record<string, Sample[]>, response_ms: Sample[], frames: Frame[]}} DeviceHistory
 * @typedef {{slot_seconds: number, requests: number[], failures: number[], refusals: number[],
 *   mean_latency_ms: (?number)[], load: number[]}} Plots
 * @typedef {{name: string, port: string, baud: number, format: string, mode: string, listen_only: boolean, state: string,
 *   load: number, queue_depth: number, faults: Counts, findings: string[], causes: Cause[], history: Plots,
 *   devices: Device[]}} Line
 * @typedef {{bind: string, mode: string, baud: ?number, format: ?string, state: string, frames: Counts,
 *   tls: boolean, read_only: boolean, priority: string, unrouted: number,
 *   refusals: Counts, findings: string[], causes: Cause[],
 *   routes: {units: string, line: string, addresses: string}[],
 *   virtual_routes: {units: string, name: string}[], write_rules: number,
 *   clients: {peer: string, role: ?string, connected_seconds: number, requests: number}[]}} Listener
 * @typedef {{time: number, kind: string, text: string, count: number, line: ?string, address: ?number}} SiteEvent
 * @typedef {{version: string, uptime_seconds: number, findings: string[], summary: {devices: number, online: number},
 *   events: SiteEvent[], lines: Line[], virtual_devices: Virtual[], listeners: Listener[]}} Status
 * @typedef {{name: string, registers: number, devices: number, silent_devices: number, requests: Counts,
 *   missing: number, response_ms: ?number}} Virtual
 * @typedef {{time: number, first_time: number, count: number, client: string, role: ?string, unit: number,
 *   name: ?string, text: string, outcome: string, result: string}} Write
 * @typedef {{number: number, time: number, line: string, kind: string, address: ?number, name: ?string, text: string,
 *   points: string[], more_points: number, hex: string, ascii: ?string, client: ?string}} Frame
 * @typedef {Node | string} Content
 */

export {};
