// Streaming is configured in three files beside the database, so that no copy of the database carries them along:
// streaming.conf is the same for every role, quorum.conf names the followers that commits wait for, and upstream.conf
// names the active instance that a standby follows. The server reads them all again without a restart.

import { readFile } from 'node:fs/promises'
import { sha256 } from '#runtime/secrets'
import { STREAMING_FILE } from '../streaming/database-home.ts'
import { SILENCE_SECONDS } from '../streaming/tasks.ts'
import type { LocalServer } from './server.ts'

const QUORUM_FILE = 'quorum.conf'
const UPSTREAM_FILE = 'upstream.conf'
const INCLUDE_LINE = `include_if_exists = '../../${STREAMING_FILE}'`
const USER_MAP = 'slapstack-followers'
/** This rule matches physical replication alone, so a follower's certificate opens no SQL session. */
const ACCESS_RULE = `hostssl replication postgres all cert map=${USER_MAP}`
/** These settings describe one server's place in the group, so ALTER SYSTEM does not pass them on to a standby. */
const PLACE_SETTING = /^\s*(primary_|recovery_|restore_command|synchronous_standby_names|hot_standby\s*=)/i

function quoted(text: string): string {
  return `'${text.replace(/['\\]/g, '$&$&')}'`
}

function asFile(lines: readonly string[]): string {
  return lines.map((line) => `${line}\n`).join('')
}

async function linesOf(path: string): Promise<string[]> {
  return (await readFile(path, 'latin1')).replace(/\n$/, '').split('\n')
}

/** Rewrites one of the database's own files. The owner's lines keep their bytes, whatever their encoding. */
async function edit(server: LocalServer, name: string, change: (lines: string[]) => string[]): Promise<void> {
  const path = server.dataPath(name)
  await server.configure(path, Buffer.from(asFile(change(await linesOf(path))), 'latin1'))
}

async function mainSettings({ member }: LocalServer): Promise<string[]> {
  const { 'ca-file': ca, 'cert-file': certificate, 'key-file': key } = member.settings()
  const trusted = await Promise.all([ca, certificate].map((path) => readFile(path, 'utf8')))
  return [
    // A renewal changes this line, and so has the server read its certificates again.
    `# The certificates have the digest ${sha256(trusted.join())}.`,
    'ssl = on',
    `ssl_ca_file = ${quoted(ca)}`,
    `ssl_cert_file = ${quoted(certificate)}`,
    `ssl_key_file = ${quoted(key)}`,
    // No follower has a slot, so a dead one cannot fill the disk. One that is further behind makes a fresh copy.
    'wal_keep_size = 1GB',
    'max_wal_senders = 30',
    `wal_receiver_timeout = ${SILENCE_SECONDS}s`,
    'wal_receiver_status_interval = 1s',
    'wal_retrieve_retry_interval = 500ms',
    // A long query on a standby must not hold up its promotion.
    'max_standby_streaming_delay = 5s',
    'max_standby_archive_delay = 5s',
    `include_if_exists = '${QUORUM_FILE}'`,
    `include_if_exists = '${UPSTREAM_FILE}'`,
  ]
}

/** Switches streaming on, and lets these members read the log. */
export async function configureStreaming(server: LocalServer, followers: readonly string[]): Promise<void> {
  await server.configure(server.path(STREAMING_FILE), asFile(await mainSettings(server)))
  await edit(server, 'postgresql.conf', (lines) => (lines.includes(INCLUDE_LINE) ? lines : [...lines, INCLUDE_LINE]))
  await edit(server, 'pg_hba.conf', (lines) => (lines.includes(ACCESS_RULE) ? lines : [ACCESS_RULE, ...lines]))
  const mappings = followers.map((guid) => `${USER_MAP} "${guid}" postgres`)
  await edit(server, 'pg_ident.conf', (lines) => [...lines.filter((line) => !line.startsWith(USER_MAP)), ...mappings])
}

export async function removeStreaming(server: LocalServer): Promise<void> {
  await edit(server, 'pg_hba.conf', (lines) => lines.filter((line) => line !== ACCESS_RULE))
  await edit(server, 'postgresql.conf', (lines) => lines.filter((line) => line !== INCLUDE_LINE))
  await server.reload()
  for (const name of [QUORUM_FILE, UPSTREAM_FILE, STREAMING_FILE]) await server.configure(server.path(name), undefined)
}

/** Returns the value of synchronous_standby_names with which a commit waits for any one of these followers. */
export function standbyNamesFor(guids: readonly string[]): string {
  return guids.length > 0 ? `ANY 1 (${guids.map((guid) => `"${guid}"`).join(', ')})` : ''
}

export function configureQuorum(server: LocalServer, guids: readonly string[]): Promise<void> {
  return server.configure(server.path(QUORUM_FILE), `synchronous_standby_names = ${quoted(standbyNamesFor(guids))}\n`)
}

/** With an empty connection string, the standby receives nothing. */
export function configureUpstream(server: LocalServer, connection: string): Promise<void> {
  return server.configure(server.path(UPSTREAM_FILE), `primary_conninfo = ${quoted(connection)}\n`)
}

/** Returns what was set with ALTER SYSTEM, which the log does not carry. Each character stands for one byte. */
export async function readAlteredSettings(server: LocalServer): Promise<string> {
  return asFile(await linesOf(server.dataPath('postgresql.auto.conf')))
}

export function writeAlteredSettings(server: LocalServer, text: string): Promise<void> {
  const lines = text.split('\n').filter((line) => line && !PLACE_SETTING.test(line))
  return edit(server, 'postgresql.auto.conf', () => lines)
}
