import { mkdtemp, rm, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { UserError } from '#runtime/errors'
import { runProgram } from '#runtime/system/programs'
import { SECOND } from '#runtime/time'

export type Json = string | number | boolean | null | Json[] | JsonObject
export type JsonObject = { [key: string]: Json | undefined }

export interface AdaptedServer {
  listen: string[]
  routes?: JsonObject[]
  errors?: { routes: JsonObject[] }
}

/** The parts of `caddy adapt`'s output that we read. */
export interface AdaptedConfig {
  apps?: { http?: { servers?: Record<string, AdaptedServer> }; tls?: { certificates?: JsonObject } }
}

/** Keeps a Caddy offline and private: no admin endpoint, and no request's address or headers in its own log. */
export const PRIVATE_CADDY = {
  admin: { disabled: true, config: { persist: false } },
  storage: { module: 'file_system', root: 'caddy-storage' },
  log: {
    level: 'WARN',
    exclude: ['http.log.access'],
    encoder: { format: 'filter', wrap: { format: 'json' }, fields: { request: { filter: 'delete' } } },
  },
}

export function badConfiguration(message: string): UserError {
  return new UserError({ code: 'BAD_CONFIGURATION', message })
}

/** A failing Caddy ends its log with a line of text or, in recent versions, with a JSON entry. */
function errorMessageIn(log: string): string {
  const last = log.slice(Math.max(0, log.lastIndexOf('Error: ')))
  const line = last.startsWith('Error: ') ? last : (last.split('\n').at(-1) ?? '')
  const text = line.startsWith('{"') ? String(JSON.parse(line).msg) : line
  return text.replace(/^(Error|adapt|validate): /, '').slice(0, 600)
}

async function runCaddy(subcommand: string, name: string, content: string, cwd?: string): Promise<string> {
  const folder = await mkdtemp(join(tmpdir(), 'caddy-'))
  try {
    await writeFile(join(folder, name), content)
    const env = { PATH: process.env.PATH, HOME: folder }
    const options = { cwd: cwd ?? folder, env, capture: true, timeoutMs: 20 * SECOND }
    const { failure, log, output } = await runProgram(['caddy', subcommand, '--config', join(folder, name)], options)
    if (failure?.endsWith('status 127')) throw new Error('Caddy is not installed on this computer.')
    if (failure)
      throw badConfiguration(errorMessageIn(log).replaceAll(join(folder, name), 'line') || `Caddy ${failure}`)
    return output
  } finally {
    await rm(folder, { recursive: true, force: true })
  }
}

export async function adaptCaddyfile(caddyfile: string): Promise<AdaptedConfig> {
  return JSON.parse(await runCaddy('adapt', 'Caddyfile', caddyfile))
}

/** Throws if Caddy does not accept the configuration. Relative paths in the configuration start at `cwd`. */
export async function validateCaddyConfig(config: object, cwd?: string): Promise<void> {
  await runCaddy('validate', 'caddy.json', JSON.stringify(config), cwd)
}

export function serversOf(adapted: AdaptedConfig): AdaptedServer[] {
  return Object.values(adapted.apps?.http?.servers ?? {})
}

export function portsOf({ listen }: AdaptedServer): number[] {
  return listen.map((address) => Number(address.slice(address.lastIndexOf(':') + 1)))
}

export function textResponseHandler(status: string | number, text: string): object {
  const headers = { 'Content-Type': ['text/plain; charset=utf-8'] }
  return { handler: 'static_response', status_code: status, headers, body: `${text}\n` }
}
