import type { MasterClient } from '#client/apis/master'
import { joinCommand } from '#client/command-lines'
import { withClient } from '#client/transport/connection'
import { errorCode, UserError } from '#runtime/errors'
import { computerAddress, computerSubnet, DEFAULT_SUBNET } from '#runtime/formats/subnets'
import { type Endpoint, httpsUrl } from '#runtime/system/address'
import { MINUTE, sleep } from '#runtime/time'
import { allRoutes, findClash } from '#services/node/network/routes'
import { connectToMaster } from '../credentials/client-file.ts'
import { createConsoleLink } from '../credentials/console-link.ts'
import { defaultNodeDirectory, defaultServerDirectory } from '../default-directories.ts'
import { administratorSettingsOf } from '../local/control-plane.ts'
import { print } from '../terminal/output.ts'
import { joinMaster, type NetworkOptions } from './join.ts'
import { installNodePrograms, refuseClash, requireRoot } from './private-network.ts'
import { checkPublicUrl, runServer } from './server.ts'
import { ServerLayout } from './server-layout.ts'
import { hasUnit, requireSystemd } from './systemd.ts'

const OTHER_SUBNETS = ['10.218.0.0/16', '172.29.0.0/16', '100.127.0.0/16']
const RETRY_MS = 100

interface InitOptions extends NetworkOptions {
  name: string[]
  subnet?: string
  port: number
  title?: string
}

async function chooseSubnet(): Promise<string> {
  const routes = await allRoutes()
  return [DEFAULT_SUBNET, ...OTHER_SUBNETS].find((subnet) => !findClash(subnet, routes)) ?? DEFAULT_SUBNET
}

/** systemd has only started the server, which answers a moment later. */
async function awaitMaster(master: MasterClient): Promise<void> {
  const deadline = performance.now() + MINUTE
  for (;;) {
    try {
      await master.me()
      return
    } catch (error) {
      if (errorCode(error) !== 'UNREACHABLE' || performance.now() > deadline) throw error
      await sleep(RETRY_MS)
    }
  }
}

/** Starts the master, unless an earlier run has come that far. */
async function ensureServer(names: string[], listen: Endpoint): Promise<ServerLayout> {
  const dir = defaultServerDirectory()
  if (!(await hasUnit('server'))) await runServer({ dir, name: names, listen, systemd: true, isQuiet: true })
  const layout = await ServerLayout.read(dir)
  if (layout && names.every((name) => layout.hosts.includes(name))) return layout
  throw new UserError({
    code: 'ALREADY_RUNNING',
    message: 'This machine runs a master with another name or subnet. Nothing was changed.',
    remedy: 'To make the machine one of its computers, run the line that "slapstack computer token" prints.',
  })
}

async function printNextSteps(master: MasterClient, publicUrl: string): Promise<void> {
  const lines = [await master.createEnrolmentToken({}), await master.createEnrolmentToken({})].map(joinCommand)
  print(`
The console is at ${(await createConsoleLink(master, publicUrl)).url}

Run one of these lines as root on each other server, within an hour. "slapstack computer token" prints more.
  ${lines.join('\n  ')}`)
}

/** Makes this machine the master of a new cluster with a private network, and its first computer. */
export async function initCluster(options: InitOptions): Promise<void> {
  const { name, port } = options
  const dir = defaultNodeDirectory()
  requireRoot()
  await requireSystemd()
  if (await hasUnit('node')) {
    const remedy =
      '"slapstack computer token" prints the line for another server, and "slapstack leave" takes this one out.'
    throw new UserError({ code: 'ALREADY_JOINED', message: 'This machine is in a cluster already.', remedy })
  }
  installNodePrograms()
  const subnet = options.subnet ?? (await chooseSubnet())
  await refuseClash(subnet)
  // The master's name may lead to loopback here, which is not the machine's in a partition.
  const ownAddress = computerAddress(computerSubnet(subnet, 1))
  const layout = await ensureServer([...name, ownAddress], { ...ServerLayout.defaultListen(), port })
  const client = administratorSettingsOf(layout)
  await withClient(connectToMaster({ ...client, masterUrl: layout.ownUrl }), async (master) => {
    await awaitMaster(master)
    await master.createNetwork(subnet)
    const { token } = await master.createEnrolmentToken({})
    const laterMasterUrl = [httpsUrl({ host: ownAddress, port }), layout.publicUrl].join(',')
    await joinMaster(layout.ownUrl, token, { ...options, dir, laterMasterUrl, systemd: true })
    await checkPublicUrl({ ...client, masterUrl: layout.publicUrl })
    await printNextSteps(master, layout.publicUrl)
  })
}
