// Chargers on ocpp-rpc in strict mode, each with a car that wants 32 A and obeys the profiles it holds.
// Usage: node car_park.js URL COUNT VERSION,... Prints the state as a line of JSON five times a second.
// A line on standard input names a step: "repeat" sends each start again, "stop" ends each session twice.
const { RPCClient } = require("ocpp-rpc");

const [endpoint, count, versions] = process.argv.slice(2);
const failures = [];
const seconds = () => Date.now() / 1000;
const stamp = () => new Date().toISOString();

class Charger {
  constructor(identity, version) {
    Object.assign(this, { identity, v16: version === "1.6", profiles: new Map(), wh: 1000, ids: [], seqNo: 1 });
    this.client = new RPCClient({
      endpoint,
      identity,
      protocols: [`ocpp${version}`],
      strictMode: true,
      backoff: { initialDelay: 200, maxDelay: 500, factor: 1.2, randomisationFactor: 0 },
    });
    this.client.on("strictValidationFailure", ({ method, error }) => failures.push(`${method}: ${error.message}`));
    this.client.on("badMessage", ({ error }) => failures.push(error.message));
    this.client.handle(({ method, params }) => this.answer(method, params));
  }

  answer(method, params) {
    const results = (items, attributeStatus) =>
      items.map(({ component, variable }) => ({ component, variable, attributeStatus }));
    if (method === "GetConfiguration") return { configurationKey: [] };
    if (method === "GetVariables") return { getVariableResult: results(params.getVariableData, "UnknownVariable") };
    if (method === "SetVariables") return { setVariableResult: results(params.setVariableData, "Accepted") };
    if (method === "ClearChargingProfile") return { status: "Unknown" };
    if (method === "TriggerMessage") return { status: "NotImplemented" };
    if (method === "SetChargingProfile") {
      const profile = params.csChargingProfiles ?? params.chargingProfile;
      this.profiles.set(profile.chargingProfilePurpose, [profile.chargingSchedule].flat()[0]);
    }
    return { status: "Accepted" };
  }

  limitAt(time) {
    for (const purpose of this.began ? ["TxProfile", "TxDefaultProfile"] : []) {
      const schedule = this.profiles.get(purpose);
      const start = schedule?.startSchedule ? Date.parse(schedule.startSchedule) / 1000 : this.began;
      const period = schedule?.chargingSchedulePeriod.findLast((one) => start + one.startPeriod <= time);
      if (period) return period.limit;
    }
    return this.began ? 32 : 0;
  }

  event(eventType, timestamp, seqNo, sampledValue) {
    return this.client.call("TransactionEvent", {
      eventType,
      timestamp,
      seqNo,
      triggerReason: "Trigger",
      evse: { id: 1 },
      idToken: { idToken: "TAG", type: "ISO14443" },
      transactionInfo: { transactionId: `t-${this.identity}` },
      meterValue: [{ timestamp, sampledValue }],
    });
  }

  async start() {
    const timestamp = (this.startStamp ??= stamp());
    if (!this.v16) return this.event("Started", timestamp, 0, [{ value: 1000 }]);
    const reply = await this.client.call("StartTransaction", { connectorId: 1, idTag: "TAG", meterStart: 1000, timestamp });
    this.ids.push(reply.transactionId);
  }

  async stop() {
    const timestamp = (this.stopStamp ??= stamp());
    this.began = null;
    if (!this.v16) return this.event("Ended", timestamp, 1e6, [{ value: 8000 }]);
    return this.client.call("StopTransaction", { transactionId: this.ids[0], meterStop: 8000, timestamp });
  }

  async report() {
    if (!this.began || this.client.state !== RPCClient.OPEN) return;
    const value = this.limitAt(seconds());
    const currents = ["L1", "L2", "L3"].map((phase) => ({
      value: this.v16 ? `${value}` : value,
      measurand: "Current.Import",
      phase,
    }));
    if (!this.v16) return this.event("Updated", stamp(), this.seqNo++, currents);
    const meterValue = [{ timestamp: stamp(), sampledValue: currents }];
    return this.client.call("MeterValues", { connectorId: 1, transactionId: this.ids[0], meterValue });
  }

  async run() {
    await this.client.connect();
    const boot = this.v16
      ? { chargePointVendor: "Acme", chargePointModel: "A1" }
      : { reason: "PowerUp", chargingStation: { vendorName: "Acme", model: "A1" } };
    await this.client.call("BootNotification", boot);
    await this.start();
    this.began = seconds();
    setInterval(() => this.report().catch(() => {}), 500);
  }
}

const names = versions.split(",");
const chargers = Array.from({ length: Number(count) }, (_, n) => new Charger(`CP${n + 1}`, names[n % names.length]));
const done = [];
chargers.forEach((charger) => charger.run().catch((error) => failures.push(error.message)));

require("readline")
  .createInterface({ input: process.stdin })
  .on("close", () => process.exit(0))
  .on("line", async (step) => {
    for (const charger of chargers) {
      if (step === "repeat") await charger.start();
      else await charger.stop().then(() => charger.stop());
    }
    done.push(step);
  });

setInterval(() => {
  const limitsAt = (ahead) => chargers.map((charger) => charger.limitAt(seconds() + ahead));
  const sums = Array.from({ length: 900 }, (_, ahead) => limitsAt(ahead).reduce((sum, limit) => sum + limit));
  const ids = chargers.map((charger) => charger.ids);
  console.log(JSON.stringify({ now: limitsAt(0), last: limitsAt(86400), most: Math.max(...sums), ids, done, failures }));
}, 200);
setTimeout(() => process.exit(1), 200_000);
