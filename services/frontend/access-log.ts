import { ACCESS_SPOOL } from './files.ts'

/** Caddy logs no field of our choice, but it logs the user. So that one carries these, a line each. */
const NOTES = [
  '{http.vars.site}',
  '{http.request.header.Referer}',
  '{http.request.header.User-Agent}',
  '{http.error.message}{http.vars.text}',
]

export const NOTE_HANDLER = {
  handler: 'map',
  source: '-',
  destinations: ['{http.auth.user.id}'],
  defaults: [NOTES.join('\n')],
}

const DELETE = { filter: 'delete' }

/** One file for all sites, which the router sorts. It holds no headers, since they can be secrets. */
export const SPOOL_LOG = {
  include: ['http.log.access'],
  writer: { output: 'file', filename: ACCESS_SPOOL, roll_size_mb: 32, roll_keep: 1, roll_gzip: false },
  encoder: {
    format: 'filter',
    wrap: { format: 'json' },
    fields: { 'request>headers': DELETE, 'request>tls': DELETE, resp_headers: DELETE },
  },
}

interface Spooled {
  ts: number
  request: { remote_ip: string; proto: string; method: string; uri: string }
  user_id: string
  duration: number
  size: number
  status: number
}

export interface Entry {
  site: string
  access: string
  error?: string
}

/** A visitor's text can neither end its field nor its line, nor steer a terminal. */
function escaped(text: string): string {
  return text.replace(/[^ !#-[\]-~]+/g, (run) => Buffer.from(run).toString('hex').replace(/../g, '\\x$&'))
}

let lastTime = { second: -1, text: '' }

function commonLogTime(seconds: number): string {
  const second = Math.floor(seconds)
  if (second !== lastTime.second) {
    const [, day, month, year, time] = new Date(second * 1000).toUTCString().split(' ')
    lastTime = { second, text: `${day}/${month}/${year}:${time} +0000` }
  }
  return lastTime.text
}

export function errorLine(seconds: number, text: string): string {
  return `[${commonLogTime(seconds)}] ${escaped(text).replaceAll('\\x22', '"')}\n`
}

/** In combined format, with the microseconds that it took. Undefined for a line that a crash has cut short. */
export function readEntry(line: string): Entry | undefined {
  try {
    const { ts, request, user_id: notes, duration, size, status }: Spooled = JSON.parse(line)
    const [site = '', referrer, agent, problem] = notes.split('\n')
    const asked = `${request.method} ${request.uri} ${request.proto}`
    const start = `${request.remote_ip} - - [${commonLogTime(ts)}] "${escaped(asked)}" ${status} ${size}`
    const access = `${start} "${escaped(referrer || '-')}" "${escaped(agent || '-')}" ${Math.round(duration * 1e6)}\n`
    const cause = problem || 'The backend answered so.'
    return { site, access, error: status >= 500 ? errorLine(ts, `${status} for ${asked}: ${cause}`) : undefined }
  } catch {
    return undefined
  }
}
