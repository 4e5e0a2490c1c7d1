import { files, versions } from './growth/backups.ts'
import { frontendLogs, serviceLogs } from './growth/logs.ts'
import { children, parts, templates } from './growth/profiles.ts'
import { bodies, bundles } from './growth/uploads.ts'
import { scoped } from './measure.ts'

const PARTS = {
  files,
  versions,
  'frontend-logs': frontendLogs,
  'service-logs': serviceLogs,
  bundles,
  bodies,
  parts,
  templates,
  children,
}
const asked = process.argv.slice(2)
const unknown = asked.find((name) => !(name in PARTS))
if (unknown) throw new Error(`There is no part "${unknown}". Name some of: ${Object.keys(PARTS).join(', ')}.`)
for (const [name, part] of Object.entries(PARTS)) if (asked.length === 0 || asked.includes(name)) await scoped(part)
