import { join } from 'node:path'
import { formatHost } from '#runtime/address'
import { ensureDirectory, writeAtomically } from '#runtime/files'
import { sha256 } from '#runtime/secrets'
import { DAY, SECOND } from '#runtime/time'
import type { NodeSetup } from '#types/frontend'
import { CACHE_METHODS } from '../cache-keys.ts'
import { OWN_PORTS } from '../files.ts'

function records({ address, settings }: NodeSetup): Record<string, string | number> {
  const timeout = settings.requestTimeout + 5
  return {
    'admin.user_id': '#-1',
    proxy_name: 'slapstack-cache',
    crash_log_helper: 'NULL',
    'exec_thread.autoconfig': 0,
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
    'http.request_via_str': 'slapstack-cache',
    'http.request_header_max_size': 128 * 1024,
    'http.request_line_max_size': 65_535,
    'http.strict_uri_parsing': 0,
    'http.cache.ignore_client_no_cache': 0,
    'http.cache.ignore_client_cc_max_age': 0,
    // An expired object is served while its backend fails.
    'http.negative_revalidating_enabled': 1,
    'http.negative_revalidating_lifetime': 0,
    'http.cache.max_stale_age': (7 * DAY) / SECOND,
    // Its one origin is Caddy. One site's trouble must not mark that as down, nor have a request sent twice.
    'http.down_server.cache_time': 0,
    'http.connect.dead.policy': 0,
    'http.connect_attempts_max_retries': 0,
    'http.server_session_sharing.match': 'ip',
    'http.connect_attempts_timeout': timeout,
    'http.post_connect_attempts_timeout': timeout,
    'http.transaction_no_activity_timeout_in': timeout,
    'http.transaction_no_activity_timeout_out': timeout,
    'http.transaction_active_timeout_in': 0,
    // Else a slow visitor would have a whole download held in memory.
    'http.flow_control.enabled': 1,
    'http.flow_control.high_water': 1024 * 1024,
    'http.flow_control.low_water': 256 * 1024,
    // Else all who want an object would wait for its first, slow visitor.
    'cache.enable_read_while_writer': 0,
    // A site's backend may be another cached site. The router finds real loops.
    'http.max_proxy_cycles': 10,
  }
}

function recordLine([name, value]: [string, string | number]): string {
  return `CONFIG proxy.config.${name} ${typeof value === 'number' ? 'INT' : 'STRING'} ${value}\n`
}

/** Writes Traffic Server's files. Returns a digest, whose change restarts it. */
export async function configureCache(folder: string, setup: NodeSetup): Promise<string> {
  await ensureDirectory(folder)
  const places = ['prefix', 'exec_prefix', 'sysconfdir', 'localstatedir', 'runtimedir', 'logdir', 'cachedir', 'datadir']
  const everyone = ['0/0', '::/0']
  const files = {
    // JSON is YAML too.
    'runroot.yaml': JSON.stringify(Object.fromEntries(places.map((place) => [place, folder]))),
    'ip_allow.yaml': JSON.stringify({
      ip_allow: [{ apply: 'in', ip_addrs: everyone, action: 'allow', methods: CACHE_METHODS }],
    }),
    'records.config': Object.entries(records(setup)).map(recordLine).join(''),
    'remap.config': `map / http://${formatHost(setup.address)}:${OWN_PORTS.behindCache}/\n`,
    'storage.config': `. ${setup.settings.diskCacheBytes}\n`,
  }
  for (const [name, text] of Object.entries(files)) await writeAtomically(join(folder, name), text)
  return sha256(JSON.stringify(files))
}
