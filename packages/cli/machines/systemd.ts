import { rm, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { UserError } from '#runtime/errors'
import { programFile } from '#runtime/installation'
import { writeAtomically } from '#runtime/system/atomic-write'
import { ensureDirectory } from '#runtime/system/directories'
import { exists, readIfExists } from '#runtime/system/files'
import { isRoot } from '#runtime/system/privileges'
import { runOrFail } from '#runtime/system/programs'
import { MINUTE, sleep } from '#runtime/time'
import { servicesAreRunning } from '#services/node/supervisor/without-agent'
import { print } from '../terminal/output.ts'

const UNIT_FOLDER = '/etc/systemd/system'

const POLL_MS = 100
const SERVICES_UNIT = 'slapstack-services.service'
const NODE_UNIT = 'slapstack-node.service'

type Units = Record<string, string>

/** systemd reads "%" as a specifier and "$" as a variable, even between quotes. */
function quoteWord(word: string): string {
  return JSON.stringify(word).replace(/[%$]/g, '$&$&')
}

function commandLine(...parameters: string[]): string {
  return [process.execPath, programFile, ...parameters].map(quoteWord).join(' ')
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
 * The services' cgroups lie below that of their unit. systemd keeps a unit's cgroup only while it holds a process.
 */
function nodeUnits(dir: string, user: number): Units {
  return {
    [SERVICES_UNIT]: `[Unit]
Description=The services of this slapstack node
Wants=network-online.target
After=network-online.target

[Service]
User=${user}
Type=exec
ExecStart=/bin/sleep infinity
RemainAfterExit=yes
Delegate=yes
OOMPolicy=continue
TasksMax=infinity
ExecStop=${commandLine('node', 'stop', '--dir', dir)}
TimeoutStopSec=120
`,
    [NODE_UNIT]: `[Unit]
Description=slapstack agent
Requires=${SERVICES_UNIT}
After=${SERVICES_UNIT}
StartLimitIntervalSec=0

[Service]
User=${user}
Environment=SLAPSTACK_CGROUP_UNIT=${SERVICES_UNIT}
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

export async function hasSystemd(): Promise<boolean> {
  return isRoot() && (await exists('/run/systemd/system'))
}

export function hasUnit(part: 'server' | 'node'): Promise<boolean> {
  return exists(join(UNIT_FOLDER, `slapstack-${part}.service`))
}

async function systemctl(...parameters: string[]): Promise<void> {
  await runOrFail('systemctl', ['systemctl', ...parameters], { timeoutMs: 3 * MINUTE })
}

export async function requireSystemd(): Promise<void> {
  if (await hasSystemd()) return
  throw new UserError({
    code: 'NO_SYSTEMD',
    message: 'Installing units needs root, on a machine that runs systemd. Nothing was changed.',
    remedy: '"slapstack systemd --to FOLDER" only writes them.',
  })
}

/** An agent starts supervisord once it has set up all else. */
async function awaitAgent(dir: string): Promise<void> {
  const deadline = performance.now() + MINUTE
  while (!(await servicesAreRunning(dir))) {
    if (performance.now() > deadline) {
      const remedy = `"journalctl -u ${NODE_UNIT}" says why.`
      throw new UserError({
        code: 'START_FAILED',
        message: 'The units are installed, and the agent does not start.',
        remedy,
      })
    }
    await sleep(POLL_MS)
  }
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
  await systemctl('daemon-reload')
  await systemctl('enable', main)
  await systemctl('restart', main)
  if (main === NODE_UNIT) await awaitAgent(dir)
  print(`Ready. It runs as ${main}, also after a reboot. "journalctl -u ${main}" shows its log.`)
}

/** Stops and removes the units of the node in this folder, if it has any. That stops its services too. */
export async function removeNodeUnits(dir: string): Promise<void> {
  const unit = await readIfExists(join(UNIT_FOLDER, NODE_UNIT))
  if (!unit?.includes(quoteWord(dir)) || !(await hasSystemd())) return
  await systemctl('disable', NODE_UNIT)
  await systemctl('stop', NODE_UNIT, SERVICES_UNIT)
  for (const name of [NODE_UNIT, SERVICES_UNIT]) await rm(join(UNIT_FOLDER, name), { force: true })
  await systemctl('daemon-reload')
}
