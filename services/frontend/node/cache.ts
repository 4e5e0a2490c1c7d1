import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { formatHost } from '#runtime/formats/hosts'
import { sha256 } from '#runtime/secrets'
import { writeAtomically } from '#runtime/system/atomic-write'
import { ensureDirectory } from '#runtime/system/directories'
import { DAY, SECOND } from '#runtime/time'
import type { NodeSetup } from '#types/frontend'
import { CACHE_METHODS, CACHE_NAME } from '../cache-keys.ts'
import type { JsonObject } from '../caddy-program.ts'
import { OWN_PORTS } from '../files.ts'

type Records = Record<string, string | number>

/** From this version on the records are in YAML, and some have other names. */
const YAML_VERSION = 10

function records({ address, settings, cacheVersion }: NodeSetup): Records {
  const timeout = settings.requestTimeout + 5
  const ofVersion: Records =
    cacheVersion < YAML_VERSION
      ? { 'exec_thread.autoconfig': 0, 'http.connect.dead.policy': 0, 'http.post_connect_attempts_timeout': timeout }
      : {
          'exec_thread.autoconfig.enabled': 0,
          'http.connect.down.policy': 0,
          'http.header_field_max_size': 128 * 1024,
          // Traffic Server exits if the folder of its error pages is missing.
          'body_factory.template_sets_dir': '.',
        }
  return {
    ...ofVersion,
    'admin.user_id': '#-1',
    proxy_name: CACHE_NAME,
    crash_log_helper: 'NULL',
    'exec_thread.limit': 2,
    'log.logging_enabled': 0,
    'diags.logfile.rolling_enabled': 2,
    'diags.logfile.rolling_size_mb': 10,
    'log.max_space_mb_for_logs': 100,
    'log.max_space_mb_headroom': 10,
    'cache.ram_cache.size': settings.ramCacheBytes,
    'url_remap.pristine_host_hdr': 1,
    'http.server_ports': `${OWN_PORTS.cache}:ip-in=${formatHost(address)}${address.includes(':') ? ':ipv6' : ''}`,
    'http.wait_for_cache': 2,
    // Requests and responses pass as they are.
    'http.insert_squid_x_forwarded_for': 0,
    'http.insert_client_ip': 0,
    'http.normalize_ae': 0,
    'http.response_server_enabled': 0,
    'http.insert_request_via_str': 1,
    'http.request_via_str': CACHE_NAME,
    'http.request_header_max_size': 128 * 1024,
    'http.response_header_max_size': 128 * 1024,
    'http.request_line_max_size': 65_535,
    'http.strict_uri_parsing': 0,
    'http.cache.ignore_client_no_cache': 0,
    'http.cache.ignore_client_cc_max_age': 0,
    // Every answer has a Vary, and that alone says which of these headers matter.
    'http.cache.ignore_accept_mismatch': 1,
    'http.cache.ignore_accept_language_mismatch': 1,
    'http.cache.ignore_accept_charset_mismatch': 1,
    // Otherwise a request would be held, and its answer fetched, long after its visitor has left.
    'http.allow_half_open': 0,
    'http.background_fill_completed_threshold': '1.0',
    // An expired object is served while its backend fails.
    'http.negative_revalidating_enabled': 1,
    'http.negative_revalidating_lifetime': 0,
    'http.cache.max_stale_age': (7 * DAY) / SECOND,
    // The cache's one origin is the router. One site's failure must not mark that as down, nor have a request sent
    // twice.
    'http.down_server.cache_time': 0,
    'http.connect_attempts_max_retries': 0,
    'http.server_session_sharing.match': 'ip',
    'http.connect_attempts_timeout': timeout,
    'http.transaction_no_activity_timeout_in': timeout,
    'http.transaction_no_activity_timeout_out': timeout,
    'http.transaction_active_timeout_in': 0,
    // Otherwise a slow visitor would have a whole download held in memory.
    'http.flow_control.enabled': 1,
    'http.flow_control.high_water': 1024 * 1024,
    'http.flow_control.low_water': 256 * 1024,
    // Otherwise every visitor who wants an object would wait for its first, slow visitor.
    'cache.enable_read_while_writer': 0,
    // A site's backend may be another cached site. The router finds real loops.
    'http.max_proxy_cycles': 10,
  }
}

function recordLine([name, value]: [string, string | number]): string {
  const textType = /^\d+\.\d+$/.test(String(value)) ? 'FLOAT' : 'STRING'
  return `CONFIG proxy.config.${name} ${typeof value === 'number' ? 'INT' : textType} ${value}\n`
}

/** In YAML, each part of a record's name is a level. */
function recordTree(flat: Records): JsonObject {
  const tree: JsonObject = {}
  for (const [name, value] of Object.entries(flat)) {
    const levels = name.split('.')
    let branch = tree
    for (const level of levels.slice(0, -1)) {
      branch[level] ??= {}
      branch = branch[level] as JsonObject
    }
    branch[levels.at(-1) ?? name] = value
  }
  return tree
}

function recordsFile(setup: NodeSetup): Record<string, string> {
  const all = records(setup)
  return setup.cacheVersion < YAML_VERSION
    ? { 'records.config': Object.entries(all).map(recordLine).join('') }
    : { 'records.yaml': JSON.stringify({ records: recordTree(all) }) }
}

/** Writes Traffic Server's files, and returns their digest. The profile restarts Traffic Server when that changes. */
export async function configureCache(folder: string, setup: NodeSetup): Promise<string> {
  await ensureDirectory(folder)
  const layoutKeys = [
    'prefix',
    'exec_prefix',
    'sysconfdir',
    'localstatedir',
    'runtimedir',
    'logdir',
    'cachedir',
    'datadir',
  ]
  const everyone = ['0/0', '::/0']
  const files = {
    // JSON is YAML too.
    'runroot.yaml': JSON.stringify(Object.fromEntries(layoutKeys.map((key) => [key, folder]))),
    'ip_allow.yaml': JSON.stringify({
      ip_allow: [{ apply: 'in', ip_addrs: everyone, action: 'allow', methods: CACHE_METHODS }],
    }),
    ...recordsFile(setup),
    // Version 10 would open a control socket.
    'jsonrpc.yaml': JSON.stringify({ rpc: { enabled: false } }),
    'remap.config': `map / http://${formatHost(setup.address)}:${OWN_PORTS.behindCache}/\n`,
    'storage.config': `. ${setup.settings.diskCacheBytes}\n`,
  }
  // A later version exits if it finds the file of an earlier one.
  if (setup.cacheVersion >= YAML_VERSION) await rm(join(folder, 'records.config'), { force: true })
  for (const [name, text] of Object.entries(files)) await writeAtomically(join(folder, name), text)
  return sha256(JSON.stringify(files))
}
