// Holds the dashboard on standard input against Grafana's own types. Run from build/node.
const need = require("module").createRequire(process.cwd() + "/");
const fs = require("fs");
const Ajv = need("ajv");

fs.writeFileSync("wanted.ts", 'import { Dashboard } from "@grafana/schema"; export type Wanted = Dashboard;');
const settings = { path: "wanted.ts", type: "Wanted", skipTypeCheck: true, expose: "none" };
const schema = need("ts-json-schema-generator").createGenerator(settings).createSchema("Wanted");
const validate = new Ajv({ strict: false }).compile(schema);
// Grafana writes the lowest threshold as null, and documents that, but types it as a number.
const dashboard = JSON.parse(fs.readFileSync(0, "utf8"), (key, value) => (key === "value" && value === null ? 0 : value));
if (!validate(dashboard)) {
  console.error(validate.errors);
  process.exit(1);
}
