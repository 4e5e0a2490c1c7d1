import { join } from 'node:path'
import { decodeText } from '#runtime/formats/text'
import { writeAtomically } from '#runtime/system/atomic-write'
import { ensureDirectory } from '#runtime/system/directories'
import { exists } from '#runtime/system/files'
import { readUserFile } from '#runtime/system/user-file'
import type { Ports, Scheme } from '#types/frontend'
import {
  type AdaptedConfig,
  adaptCaddyfile,
  badConfiguration,
  type JsonObject,
  portsOf,
  serversOf,
} from '../caddy-program.ts'
import { refuseApache } from '../custom/dialects.ts'

const SITES_FILE = 'apache_frontend.custom.conf'
const DIRECTIVES_FILE = 'apache_frontend.virtualhost.custom.conf'
const MAX_FILE_BYTES = 1024 * 1024
const HOW_TO_APPLY =
  '# This file is never overwritten. After a change, run "slapstack instance bang" with this node\'s guid.\n'

/** What the administrator's files add to Caddy's configuration. */
export interface AdminConfig {
  routes: Record<Scheme, JsonObject[]>
  certificates?: JsonObject
}

export const EMPTY_ADMIN_CONFIG: AdminConfig = { routes: { http: [], https: [] } }

async function readAdminFile(
  folder: string,
  name: string,
  purpose: string,
  wrap = (text: string) => text,
): Promise<AdaptedConfig> {
  const path = join(folder, name)
  if (!(await exists(path))) await writeAtomically(path, `# ${purpose}\n${HOW_TO_APPLY}`, { mode: 0o644 })
  const text = decodeText(await readUserFile(path, MAX_FILE_BYTES), name)
  if (!/^\s*[^#\s]/m.test(text)) return {}
  try {
    refuseApache(text)
    return await adaptCaddyfile(wrap(text))
  } catch (error) {
    throw error instanceof Error ? badConfiguration(`${name}: ${error.message}`) : error
  }
}

/** Makes the two files if they are missing, and reads them. */
export async function readAdminFiles(folder: string, ports: Ports): Promise<AdminConfig> {
  await ensureDirectory(folder, 0o755)
  const sites = await readAdminFile(folder, SITES_FILE, 'Caddy 2 site blocks. They win over the sites of the frontend.')
  // The block opens on the file's first line, so that errors name the right line.
  const inBlock = (text: string): string => `:80 { ${text}\n}`
  const directives = await readAdminFile(
    folder,
    DIRECTIVES_FILE,
    'Caddy 2 directives for the requests of all sites.',
    inBlock,
  )

  const routes: AdminConfig['routes'] = { http: [], https: [] }
  for (const server of serversOf(sites)) {
    const schemes = new Set(portsOf(server).map((port) => schemeOn(port, ports)))
    for (const scheme of schemes) routes[scheme].push(...(server.routes ?? []))
  }
  const common = serversOf(directives).flatMap((server) => server.routes ?? [])
  return {
    routes: { http: [...routes.http, ...common], https: [...routes.https, ...common] },
    certificates: sites.apps?.tls?.certificates,
  }
}

function schemeOn(port: number, ports: Ports): Scheme {
  if (port === ports.https || port === 443) return 'https'
  if (port === ports.http || port === 80) return 'http'
  throw badConfiguration(`${SITES_FILE}: the frontend has no port ${port}. Use ${ports.https} or ${ports.http}.`)
}
