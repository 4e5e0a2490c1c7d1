import { readFile } from 'node:fs/promises'
import { hasPassword } from '#runtime/http/basic-auth'
import { exists, unlessMissing } from '#runtime/system/files'
import { logPasswordOf } from '../site-secrets.ts'
import type { PlainResponse, Responder } from './responders.ts'
import { LOG_NAMES, type SiteLogs } from './site-logs.ts'
import type { RoutingTable } from './table.ts'

const UNAUTHORISED = {
  status: 401,
  headers: { 'www-authenticate': 'Basic realm="logs"' },
  text: "Give the user and the password of the site's log-access-url.\n",
}

/** Serves a site's logs to its owner. `catchUp` brings the logs up to date. */
export function logResponder(table: () => RoutingTable, logs: SiteLogs, catchUp: () => Promise<void>): Responder {
  async function index(site: string): Promise<string> {
    let items = ''
    for (const name of LOG_NAMES) {
      if (name.endsWith('.log') || (await exists(logs.pathOf(site, name))))
        items += `<li><a href="${name}">${name}</a>\n`
    }
    return `<!doctype html>\n<title>Logs</title>\n<ul>\n${items}</ul>\n`
  }

  return async (request): Promise<PlainResponse> => {
    const [, user = '', name] = /^\/([\w-]+)(?:\/([^?]*))?(?:\?|$)/.exec(request.url ?? '') ?? []
    const site = table().siteByReference(user)
    if (!site || !hasPassword(request, user, logPasswordOf(table().routing.seed, site.reference))) return UNAUTHORISED
    if (name === undefined) return { status: 301, headers: { location: `/${user}/` } }
    await catchUp()
    if (!name) return { status: 200, headers: { 'content-type': 'text/html' }, text: await index(site.reference) }
    if (!LOG_NAMES.includes(name)) return { status: 404, text: `There are: ${LOG_NAMES.join(', ')}.\n` }
    return { status: 200, text: await unlessMissing(readFile(logs.pathOf(site.reference, name))) }
  }
}
