// A charger on ocpp-rpc in strict mode, which checks each frame in both directions against the schemas.
// Usage: node strict_charger.js URL VERSION. It runs one session, until it is stopped remotely, then prints
// the calls that it took and every validation failure as JSON.
const { RPCClient } = require("ocpp-rpc");

const [endpoint, version] = process.argv.slice(2);
const v16 = version === "1.6";
const now = () => new Date().toISOString();
const report = { calls: [], failures: [] };
const client = new RPCClient({
  endpoint,
  identity: "CP",
  password: "secret",
  protocols: [`ocpp${version}`],
  strictMode: true,
  strictModeValidators: [require("./schemas21.js")],
  reconnect: false,
});
client.on("strictValidationFailure", ({ method, error }) => report.failures.push(`${method}: ${error.message}`));
client.on("badMessage", ({ error }) => report.failures.push(error.message));

const results = (items, attributeStatus) =>
  items.map(({ component, variable }) => ({ component, variable, attributeStatus }));
const answers = {
  GetConfiguration: () => ({ configurationKey: [] }),
  GetVariables: (call) => ({ getVariableResult: results(call.getVariableData, "UnknownVariable") }),
  SetVariables: (call) => ({ setVariableResult: results(call.setVariableData, "Accepted") }),
  ClearChargingProfile: () => ({ status: "Unknown" }),
  UnlockConnector: () => ({ status: "Unlocked" }),
};
const stopped = new Promise((resolve) => {
  client.handle(({ method, params }) => {
    report.calls.push(method);
    if (method.endsWith("StopTransaction")) setImmediate(resolve);
    return answers[method]?.(params) ?? { status: "Accepted" };
  });
});

async function session16() {
  const [connectorId, idTag] = [1, "TAG1"];
  await client.call("BootNotification", { chargePointVendor: "Acme", chargePointModel: "A1" });
  await client.call("StatusNotification", { connectorId, errorCode: "NoError", status: "Preparing" });
  await client.call("Authorize", { idTag });
  const start = { connectorId, idTag, meterStart: 500, timestamp: now() };
  const { transactionId } = await client.call("StartTransaction", start);
  const meterValue = [{ timestamp: now(), sampledValue: [{ value: "7200", measurand: "Power.Active.Import" }] }];
  await client.call("MeterValues", { connectorId, transactionId, meterValue });
  await stopped;
  await client.call("StopTransaction", { transactionId, idTag, meterStop: 900, timestamp: now() });
}

async function session2() {
  const idToken = { idToken: "TAG1", type: "ISO14443" };
  let seqNo = 0;
  const event = (eventType, sample, more) =>
    client.call("TransactionEvent", {
      eventType,
      timestamp: now(),
      triggerReason: "Authorized",
      seqNo: seqNo++,
      transactionInfo: { transactionId: "t-a", chargingState: "Charging" },
      meterValue: [{ timestamp: now(), sampledValue: [sample] }],
      ...more,
    });
  await client.call("BootNotification", { reason: "PowerUp", chargingStation: { vendorName: "Acme", model: "A1" } });
  await client.call("StatusNotification", { timestamp: now(), connectorStatus: "Occupied", evseId: 1, connectorId: 1 });
  await client.call("Authorize", { idToken });
  await event("Started", { value: 500 }, { evse: { id: 1 }, idToken });
  await client.call("NotifyEVChargingNeeds", { evseId: 1, chargingNeeds: { requestedEnergyTransfer: "DC" } });
  await event("Updated", { value: 7200, measurand: "Power.Active.Import" });
  await stopped;
  await event("Ended", { value: 900 }, { idToken });
}

async function main() {
  await client.connect();
  await (v16 ? session16() : session2());
  await client.call("Heartbeat", {});
  await client.close();
}

setTimeout(() => process.exit(1), 120_000).unref();
main()
  .catch((error) => report.failures.push(error.message))
  .finally(() => process.stdout.write(JSON.stringify(report), () => process.exit(0)));
