import { stat } from 'node:fs/promises'
import { join } from 'node:path'
import { UserError } from '#runtime/errors'
import { programFile } from '#runtime/installation'
import { writeAtomically } from '#runtime/system/atomic-write'
import { ensureDirectory } from '#runtime/system/directories'
import { exists } from '#runtime/system/files'
import { isRoot } from '#runtime/system/privileges'
import { runOrFail } from '#runtime/system/programs'
import { MINUTE } from '#runtime/time'
import { print } from '../terminal/output.ts'

const UNIT_FOLDER = '/etc/systemd/system'

type Units = Record<string, string>

/** Quotes a command line for a unit. systemd reads "%" as a specifier and "$" as a variable, even between quotes. */
function commandLine(...parameters: string[]): string {
  const words = [process.execPath, programFile, ...parameters]
  return words.map((word) => JSON.stringify(word).replace(/[%$]/g, '$&$&')).join(' ')
}

function serverUnits(dir: string, user: number): Units {
  return {
    'slapstack-server.service': `[Unit]
Description=slapstack master and CA
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=0

[Service]
User=${user}
ExecStart=${commandLine('server', '--dir', dir)}
Restart=always
RestartSec=1
KillMode=mixed
NoNewPrivileges=yes
LimitNOFILE=65536

[Install]
WantedBy=multi-user.target
`,
  }
}

/**
 * A node has two units, because restarting the agent must disturb no service, while a shutdown must stop them cleanly.
 */
function nodeUnits(dir: string, user: number): Units {
  return {
    'slapstack-services.service': `[Unit]
Description=The services of this slapstack node
Wants=network-online.target
After=network-online.target

[Service]
User=${user}
Type=oneshot
RemainAfterExit=yes
ExecStop=${commandLine('node', 'stop', '--dir', dir)}
TimeoutStopSec=120
`,
    'slapstack-node.service': `[Unit]
Description=slapstack agent
Requires=slapstack-services.service
After=slapstack-services.service
StartLimitIntervalSec=0

[Service]
User=${user}
ExecStart=${commandLine('node', '--dir', dir)}
Restart=always
RestartSec=1
KillMode=process
OOMPolicy=continue
TasksMax=infinity
LimitNOFILE=65536

[Install]
WantedBy=multi-user.target
`,
  }
}

async function unitsFor(dir: string): Promise<Units> {
  if (await exists(join(dir, 'server.json'))) return serverUnits(dir, (await stat(dir)).uid)
  if (await exists(join(dir, 'node.json'))) return nodeUnits(dir, (await stat(dir)).uid)
  throw new UserError({
    code: 'NOT_SET_UP',
    message: `${dir} holds neither a server nor a node that has joined.`,
    remedy: 'Run "slapstack server" or "slapstack join" first, or name its folder with --dir.',
  })
}

export async function requireSystemd(): Promise<void> {
  if (isRoot() && (await exists('/run/systemd/system'))) return
  throw new UserError({
    code: 'NO_SYSTEMD',
    message: 'Installing units needs root, on a machine that runs systemd. Nothing was changed.',
    remedy: '"slapstack systemd --to FOLDER" only writes them.',
  })
}

/** Installs and starts the units. With `to`, it only writes them into that folder. */
export async function installUnits({ dir, to }: { dir: string; to?: string }): Promise<void> {
  const units = await unitsFor(dir)
  const names = Object.keys(units)
  await (to ? ensureDirectory(to, 0o755) : requireSystemd())
  for (const [name, text] of Object.entries(units))
    await writeAtomically(join(to ?? UNIT_FOLDER, name), text, { mode: 0o644 })
  if (to) return print(`Wrote ${names.join(' and ')} to ${to}.`)
  const main = names.at(-1) ?? ''
  for (const parameters of [['daemon-reload'], ['enable', main], ['restart', main]]) {
    await runOrFail('systemctl', ['systemctl', ...parameters], { timeoutMs: 3 * MINUTE })
  }
  print(`Ready. It runs as ${main}, also after a reboot. "journalctl -u ${main}" shows its log.`)
}
